// Asks for the last minute again and again, and draws it.
"use strict";

const EVERY = 500; // milliseconds
const TONES = { solve: "good", zero: "bad", safe: "bad", latched: "bad", silent: "bad" };
const byId = (id) => document.getElementById(id);

var explorer = null;
let drawnAs = "";

function tell({ subject = "", mode, state, warnings = [] }) {
  document.querySelector("header").className = TONES[mode] ?? "";
  for (const [id, text] of Object.entries({ subject, mode, state })) byId(id).textContent = text;
  const lines = warnings.map(({ node, text, error, past, ago }) =>
    Object.assign(document.createElement("p"), {
      className: past ? "past" : error ? "note error" : "note",
      textContent: `${node}: ${text}${past ? ` (${ago} s ago)` : " (in the last few seconds)"}`,
    }),
  );
  byId("warnings").replaceChildren(...lines);
}

// The plots are made anew only when their curves or their legends have changed.
async function plot(run) {
  const looks = [NARROW.matches, run.period, run.modeColours, run.shades.map((s) => s.name)];
  const lanes = run.lanes.map((lane) => [lane.marks, lane.curves.map((curve) => curve.name)]);
  const shape = JSON.stringify([looks, lanes]);
  if (shape === drawnAs) return explorer.update(run);
  explorer?.view.remove();
  explorer = new Explorer(run, run.lanes, byId("explorer"));
  await explorer.draw();
  drawnAs = shape;
}

(async () => {
  for (;;) {
    const answer = await fetch("data")
      .then((response) => response.json())
      .catch(() => ({ mode: "ended", state: "The command that served this page has ended." }));
    tell(answer);
    if (answer.run && !byId("pause").checked) {
      await plot(await unpacked(answer.run));
      document.body.dataset.ready = Math.round(performance.now());
    }
    // A tab that is out of sight gets no frames, and so asks for nothing.
    await new Promise((resume) => setTimeout(() => requestAnimationFrame(resume), EVERY));
  }
})();
