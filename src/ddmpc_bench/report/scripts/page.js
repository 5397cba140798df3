// Unpacks the run, and draws the signals and the later plots on one time axis.
"use strict";

function follow(leader, follower) {
  leader.onZoom(() => follower.range.setv({ start: leader.range.start, end: leader.range.end }));
}

var explorer = null; // the plots of the signals
var inner = null; // the later ones

// Draw afresh, over the time that was in view.
async function drawAll(run) {
  const seen = explorer?.range;
  for (const old of [explorer, inner]) old?.view.remove();
  const part = (id, later) => {
    const lanes = run.lanes.filter((lane) => lane.shown && Boolean(lane.caption) === later);
    const box = document.getElementById(id);
    return box && new Explorer(run, lanes, box);
  };
  [explorer, inner] = [part("explorer", false), part("inner-plots", true)];
  if (inner) {
    follow(explorer, inner);
    follow(inner, explorer);
  }
  if (seen) explorer.range.setv({ start: seen.start, end: seen.end });
  await explorer.draw();
  await inner?.draw();
}

// With more signals than are shown at first, a box for each.
function offerLanes(lanes, redraw) {
  const chooser = document.getElementById("chooser");
  chooser.hidden = lanes.every((lane) => lane.shown);
  for (const lane of chooser.hidden ? [] : lanes) {
    const label = chooser.appendChild(document.createElement("label"));
    const box = Object.assign(document.createElement("input"), { type: "checkbox" });
    label.append(box, lane.curves[0].name);
    box.checked = lane.shown;
    box.onchange = () => {
      lane.shown = box.checked;
      redraw();
    };
  }
}

// A button for each moment that is marked in a lane.
function offerMoments(lanes) {
  for (const lane of lanes) {
    for (const [name, row] of lane.moments) {
      const button = document.createElement("button");
      button.textContent = `${lane.title}: ${name}`;
      button.onclick = () => explorer.visit(row, row + 1, 2 * SETTLING, lane);
      document.getElementById("moments").append(button);
      document.getElementById("moments").hidden = false;
    }
  }
}

(async () => {
  const run = await unpacked(JSON.parse(document.getElementById("run").textContent));
  let drawing = drawAll(run);
  const redraw = () => (drawing = drawing.then(() => drawAll(run)));
  NARROW.onchange = redraw;
  offerLanes(
    run.lanes.filter((lane) => !lane.caption),
    redraw,
  );
  await drawing;
  offerMoments(run.lanes);
  listOutages(document.getElementById("outages"));
  requestAnimationFrame(() => (document.body.dataset.ready = Math.round(performance.now())));
})();
