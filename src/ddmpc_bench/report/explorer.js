// Draws the lanes that explorer.py has packed. A row is a step, counted from the run's first.
"use strict";

const BINS = 900; // about one for each pixel
const LANE = 150; // pixels
const STRIP = 90;
const TOOLBAR = 30;
const PAGE = 100; // outages listed at a time
const SETTLING = 10; // steps after an outage in which its peak may still come

async function unpack(text) {
  let bytes = Uint8Array.fromBase64?.(text);
  if (!bytes) {
    const characters = atob(text);
    bytes = new Uint8Array(characters.length).map((_, i) => characters.charCodeAt(i));
  }
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function floats(planes) {
  const count = planes.length / 3;
  const bits = new Uint32Array(count);
  for (let i = 0; i < count; i++) {
    bits[i] = (planes[i] << 8) | (planes[count + i] << 16) | (planes[2 * count + i] << 24);
  }
  return new Float32Array(bits.buffer);
}

// The edges of at most BINS stretches that cover these rows.
function bins(from, to) {
  const count = Math.min(BINS, to - from);
  return Array.from({ length: count + 1 }, (_, k) => from + Math.round((k * (to - from)) / count));
}

// The places of the lowest and the highest value in each stretch, in their order.
function extremes(values, edges) {
  const places = [];
  for (let k = 0; k + 1 < edges.length; k++) {
    let low = edges[k];
    let high = low;
    for (let i = low + 1, end = edges[k + 1]; i < end; i++) {
      if (values[i] < values[low] || values[low] !== values[low]) low = i;
      if (values[i] > values[high] || values[high] !== values[high]) high = i;
    }
    places.push(Math.min(low, high));
    if (low !== high) places.push(Math.max(low, high));
  }
  return places;
}

// For each code, its share of each stretch.
function shares(codes, edges, kinds) {
  const found = Array.from({ length: kinds }, () => new Array(edges.length - 1).fill(0));
  for (let k = 0; k + 1 < edges.length; k++) {
    const part = 1 / (edges[k + 1] - edges[k]);
    for (let i = edges[k], end = edges[k + 1]; i < end; i++) found[codes[i]][k] += part;
  }
  return found;
}

// Rectangles for each kind's shares, both stacked and as shades. Like neighbours are joined.
function boxes(byKind, colours, times) {
  const found = { left: [], right: [], bottom: [], top: [], fill_color: [], fill_alpha: [] };
  const floor = times.map(() => 0);
  byKind.forEach((kind, code) =>
    kind.forEach((share, k) => {
      if (!share) return;
      const [bottom, top] = [floor[k], (floor[k] += share)];
      if (k && share === kind[k - 1] && bottom === found.bottom.at(-1))
        found.right.splice(-1, 1, times[k + 1]);
      else {
        const box = {
          left: times[k],
          right: times[k + 1],
          bottom,
          top,
          fill_color: colours[code],
          fill_alpha: 0.2 + 0.8 * share,
        };
        for (const key in box) found[key].push(box[key]);
      }
    }),
  );
  return found;
}

// A lane's range for these values, with a margin, and with the marks that would not flatten them.
function span(values, { marks, logarithmic }) {
  const size = values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const near = marks.map(([, level]) => level).filter((level) => Math.abs(level) < 20 * size);
  const all = values.concat(near).map(logarithmic ? Math.log : Number);
  const [low, high] = [Math.min, Math.max].map((pick) => all.reduce((a, b) => pick(a, b)));
  const margin = (high - low || Math.abs(high) || 1) / 20;
  const [start, end] = [low - margin, high + margin].map(logarithmic ? Math.exp : Number);
  return { start, end };
}

const fields = (...names) => Object.fromEntries(names.map((field) => [field, { field }]));
const DASHES = { dashed: "dashed", dotted: "dotted" };

// Add a line to a lane's legend, and return where its value goes. Names are only ever text.
function legendLine(box, name, colour, style, width = 2) {
  const line = box.appendChild(document.createElement("p"));
  const [swatch, label, value] = ["i", "span", "b"].map((tag) =>
    line.appendChild(document.createElement(tag)),
  );
  swatch.style.borderTop = `${width}px ${DASHES[style] ?? "solid"} ${colour}`;
  label.textContent = label.title = name;
  return value;
}

class Explorer {
  constructor(run, element, readout) {
    Object.assign(this, { run, element, readout, rows: run.lost.length });
    const [start, end] = [this.time(0), this.time(this.rows)];
    this.range = new Bokeh.Range1d({ start, end, bounds: [start, end], min_interval: run.period });
    this.cursor = new Bokeh.Span({ dimension: "height", line_width: 1 });
    this.shading = new Bokeh.ColumnDataSource();
    this.strip = new Bokeh.ColumnDataSource();
    for (const curve of run.lanes.flatMap((lane) => lane.curves))
      curve.source = new Bokeh.ColumnDataSource();
    for (const lane of run.lanes) lane.range = new Bokeh.Range1d({ start: 1, end: 10 });
    this.refresh();
    this.clock = legendLine(this.legend(TOOLBAR), "time (s)", "#ffffff");
    this.plots = [...run.lanes.map((lane) => this.lanePlot(lane)), this.modePlot()];
    this.range.on_change([this.range.properties.start, this.range.properties.end], () => {
      this.pending ??= requestAnimationFrame(() => this.refresh());
    });
  }

  time(row) {
    return Number(((this.run.first + row) * this.run.period).toPrecision(12));
  }

  row(seconds) {
    return Math.min(Math.max(seconds / this.run.period - this.run.first, 0), this.rows - 1);
  }

  legend(height) {
    const box = this.readout.appendChild(document.createElement("div"));
    box.style.height = `${height}px`;
    return box;
  }

  plot(options) {
    const [box, wheel] = [
      new Bokeh.BoxZoomTool({ dimensions: "width" }),
      new Bokeh.WheelZoomTool({ dimensions: "width", maintain_focus: false }),
    ];
    const plot = Bokeh.Plotting.figure({
      x_range: this.range,
      tools: [box, "xpan", wheel, "reset", new Bokeh.CrosshairTool({ overlay: this.cursor })],
      active_drag: box,
      active_scroll: wheel,
      sizing_mode: "stretch_width",
      min_border_left: 75,
      outline_line_color: null,
      ...options,
    });
    plot.grid.visible = false;
    plot.axis.axis_label_text_font_style = "normal";
    plot.on_event("mousemove", (event) => this.point(event.x));
    plot.on_event("doubletap", () => this.show(0, this.rows));
    return plot;
  }

  lanePlot(lane) {
    const legend = this.legend(LANE);
    const y_axis_type = lane.logarithmic ? "log" : "linear";
    const plot = this.plot({
      height: LANE,
      y_range: lane.range,
      y_axis_type,
      y_axis_label: lane.title,
    });
    plot.xaxis.major_label_text_font_size = "0px";
    plot.extra_y_ranges = { unit: new Bokeh.Range1d({ start: 1, end: 2 }) };
    const shading = fields("left", "right", "fill_color", "fill_alpha");
    plot.quad({
      ...shading,
      bottom: 1,
      top: 2,
      line_color: null,
      source: this.shading,
      y_range_name: "unit",
    });
    for (const curve of lane.curves) {
      const { name, colour, style, source } = curve;
      const look = {
        ...fields("x", "y"),
        source,
        line_color: colour,
        line_width: 1,
        line_dash: DASHES[style] ?? "solid",
      };
      if (style === "dots") plot.scatter({ ...look, size: 2, fill_color: colour });
      else if (style === "line") plot.line(look);
      else plot.step({ ...look, mode: "after" });
      curve.shown = legendLine(legend, name, colour, style);
    }
    for (const [name, location, line_color] of lane.marks) {
      plot.add_layout(
        new Bokeh.Span({ dimension: "width", location, line_color, line_dash: "dotted" }),
      );
      legendLine(legend, name, line_color, "dotted").textContent = location;
    }
    return plot;
  }

  modePlot() {
    const { shades, modeNames, modeColours } = this.run;
    const plot = this.plot({
      height: STRIP,
      y_range: new Bokeh.Range1d({ start: 0, end: 1 }),
      x_axis_label: "time (s)",
    });
    plot.yaxis.visible = false;
    plot.xaxis.formatter = new Bokeh.BasicTickFormatter({ use_scientific: false });
    plot.quad({
      ...fields("left", "right", "bottom", "top", "fill_color"),
      line_color: null,
      source: this.strip,
    });
    const legend = this.legend(STRIP + 40);
    this.mode = legendLine(legend, "mode", "#ffffff");
    modeColours.forEach(
      (colour, code) => colour && legendLine(legend, modeNames[code], colour, "line", 8),
    );
    for (const { name, colour } of shades) legendLine(legend, name, colour, "line", 8);
    return plot;
  }

  // Thin what is in view, and fit each lane's height to it.
  refresh() {
    this.pending = null;
    const from = Math.floor(this.row(this.range.start));
    const to = Math.ceil(this.row(this.range.end)) + 1;
    const { lanes, stride, shades, modes, modeColours } = this.run;
    for (const lane of lanes) {
      let seen = [];
      for (const { values, centre, source } of lane.curves) {
        const end = Math.min(Math.ceil(to / stride), values.length);
        const places = extremes(values, bins(Math.min(Math.floor(from / stride), end - 1), end));
        const y = places.map((i) =>
          lane.logarithmic && !(values[i] > 0) ? NaN : values[i] + centre,
        );
        source.data = { x: places.map((i) => this.time(i * stride)), y };
        seen = seen.concat(y.filter(Number.isFinite));
      }
      if (seen.length) lane.range.setv(span(seen, lane));
    }
    const edges = bins(from, to);
    const times = edges.map((row) => this.time(row));
    this.shading.data = boxes(
      shades.map(({ flags }) => shares(flags, edges, 2)[1]),
      shades.map(({ colour }) => colour),
      times,
    );
    this.strip.data = boxes(shares(modes, edges, modeColours.length), modeColours, times);
  }

  // Show the values of the step under the pointer.
  point(seconds) {
    const row = Math.round(this.row(seconds));
    const { lanes, stride, modes, modeNames } = this.run;
    this.clock.textContent = this.time(row);
    this.mode.textContent = modeNames[modes[row]];
    for (const { values, centre, shown } of lanes.flatMap((lane) => lane.curves)) {
      const value = values[Math.floor(row / stride)];
      shown.textContent = Number.isNaN(value)
        ? ""
        : Number((Number(value.toPrecision(5)) + centre).toPrecision(centre ? 9 : 5));
    }
  }

  show(from, to) {
    this.range.setv({
      start: this.time(Math.max(from, 0)),
      end: this.time(Math.min(to, this.rows)),
    });
  }

  outages() {
    const { lost, lanes, stride } = this.run;
    const errors =
      lanes.find((lane) => lane.curves[0].name === "error" && lane.logarithmic)?.curves[0].values ??
      [];
    const found = [];
    for (let start = lost.indexOf(1); start >= 0;) {
      const end = lost.indexOf(0, start) < 0 ? this.rows : lost.indexOf(0, start);
      const next = lost.indexOf(1, end);
      const last = Math.min(end + SETTLING, next < 0 ? this.rows - 1 : next);
      let peak = 0;
      for (let row = start; row <= last; row++)
        peak = Math.max(peak, errors[Math.floor(row / stride)] || 0);
      found.push({ start, length: end - start, peak });
      start = next;
    }
    return found;
  }

  listOutages(box) {
    const outages = this.outages();
    const body = box.querySelector("tbody");
    const more = box.querySelector("#more");
    const extend = () => {
      for (const { start, length, peak } of outages.slice(
        body.rows.length,
        body.rows.length + PAGE,
      )) {
        const line = body.insertRow();
        const jump = line.insertCell().appendChild(document.createElement("button"));
        jump.textContent = `${this.time(start)} s, step ${this.run.first + start}`;
        line.insertCell().textContent = length;
        line.insertCell().textContent = Number(peak.toPrecision(3));
        const margin = Math.max(length, SETTLING);
        line.onclick = () => {
          this.show(start - margin, start + length + margin);
          this.element.scrollIntoView({ block: "nearest" });
        };
      }
      more.hidden = body.rows.length === outages.length;
    };
    for (const button of box.querySelectorAll("[data-order]")) {
      const key = button.dataset.order;
      button.onclick = () => {
        outages.sort((a, b) => (key === "start" ? a.start - b.start : b[key] - a[key]));
        body.replaceChildren();
        extend();
      };
    }
    more.onclick = extend;
    box.querySelector("h3").textContent = `Outages (${outages.length.toLocaleString("en")})`;
    box.hidden = !outages.length;
    extend();
  }
}

(async () => {
  const run = JSON.parse(document.getElementById("run").textContent);
  await Promise.all([
    ...run.lanes
      .flatMap((lane) => lane.curves)
      .map(async (c) => (c.values = floats(await unpack(c.values)))),
    ...run.shades.map(async (shade) => (shade.flags = await unpack(shade.flags))),
    ...["lost", "modes"].map(async (key) => (run[key] = await unpack(run[key]))),
  ]);
  const [plots, readout, outages] = ["plots", "readout", "outages"].map((id) =>
    document.getElementById(id),
  );
  const explorer = (window.explorer = new Explorer(run, plots, readout));
  const grid = Bokeh.Plotting.gridplot(
    explorer.plots.map((plot) => [plot]),
    { sizing_mode: "stretch_width" },
  );
  grid.toolbar.logo = null;
  await Bokeh.Plotting.show(grid, plots);
  explorer.listOutages(outages);
  requestAnimationFrame(() => (document.body.dataset.ready = Math.round(performance.now())));
})();
