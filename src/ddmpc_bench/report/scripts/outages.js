// The table of outages. A click on one shows it in the plots.
"use strict";

const PAGE = 100; // outages listed at a time
const SETTLING = 10; // steps after an outage in which its peak may still come

function findOutages(explorer) {
  const { lost, lanes, stride } = explorer.run;
  const errors =
    lanes.find((lane) => lane.curves[0].name === "error" && lane.logarithmic)?.curves[0].values ??
    [];
  const found = [];
  for (let start = lost.indexOf(1); start >= 0;) {
    const end = lost.indexOf(0, start) < 0 ? explorer.rows : lost.indexOf(0, start);
    const next = lost.indexOf(1, end);
    const last = Math.min(end + SETTLING, next < 0 ? explorer.rows - 1 : next);
    let peak = 0;
    for (let row = start; row <= last; row++)
      peak = Math.max(peak, errors[Math.floor(row / stride)] || 0);
    found.push({ start, length: end - start, peak });
    start = next;
  }
  return found;
}

// `explorer` is the one that page.js has drawn last.
function listOutages(box) {
  const outages = findOutages(explorer);
  const body = box.querySelector("tbody");
  const more = box.querySelector("#more");
  let chosen = null; // the first row of the outage that is shown
  const extend = () => {
    for (const { start, length, peak } of outages.slice(
      body.rows.length,
      body.rows.length + PAGE,
    )) {
      const line = body.insertRow();
      const jump = line.insertCell().appendChild(document.createElement("button"));
      jump.textContent = `${explorer.time(start)} s, step ${explorer.run.first + start}`;
      line.insertCell().textContent = length;
      line.insertCell().textContent = Number(peak.toPrecision(3));
      line.classList.toggle("chosen", start === chosen);
      line.onclick = () => {
        chosen = start;
        for (const other of body.rows) other.classList.toggle("chosen", other === line);
        explorer.visit(start, start + length, Math.max(length, SETTLING));
      };
    }
    more.hidden = body.rows.length === outages.length;
  };
  for (const button of box.querySelectorAll("[data-order]")) {
    const key = button.dataset.order;
    button.onclick = () => {
      // A first click sorts the earliest or the largest to the top, and a second reverses that.
      const was = button.parentElement.ariaSort;
      const rising = was ? was === "descending" : key === "start";
      for (const heading of box.querySelectorAll("th")) heading.ariaSort = null;
      button.parentElement.ariaSort = rising ? "ascending" : "descending";
      outages.sort((a, b) => (a[key] - b[key]) * (rising ? 1 : -1));
      body.replaceChildren();
      extend();
      box.querySelector(".scroll").scrollTop = 0;
    };
  }
  more.onclick = extend;
  box.querySelector("h3").textContent = `Outages (${outages.length.toLocaleString("en")})`;
  box.hidden = !outages.length;
  extend();
}
