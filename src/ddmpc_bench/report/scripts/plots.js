// Draws the lanes with Bokeh, on one time axis, with the values under the pointer beside them.
"use strict";

const LANE = 155; // pixels
const STRIP = 80;
const TOOLBAR = 30;
const LONGEST_LABEL = 20; // characters that fit beside a lane
const DIGITS = 4; // that are right in a packed value
const TOUCH = matchMedia("(pointer: coarse)");
const NARROW = matchMedia("(max-width: 700px)"); // as in report.css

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
  const ends = (all) => [Math.min, Math.max].map((pick) => all.reduce((a, b) => pick(a, b)));
  const [least, most] = ends(values);
  const near = marks
    .map(([, level]) => level)
    .filter((level) => Math.max(level - most, least - level) < 3 * (most - least));
  const [low, high] = ends([least, most, ...near].map(logarithmic ? Math.log : Number));
  const margin = (high - low || Math.abs(high) || 1) / 20;
  const [start, end] = [low - margin, high + margin].map(logarithmic ? Math.exp : Number);
  return { start, end };
}

const fields = (...names) => Object.fromEntries(names.map((field) => [field, { field }]));
const PATTERNS = { dashed: [6, 4], dotted: [2, 4] };

// A packed value as text. A large offset is exact, so the digits then follow the curve's spread.
function written(value, { centre, spread }) {
  if (Number.isNaN(value ?? NaN)) return "";
  if (!centre) return Number(value.toPrecision(DIGITS));
  const decade = (number) => Math.floor(Math.log10(Math.abs(number)));
  const digits = DIGITS - 1 + decade(value + centre) - decade(Math.max(Math.abs(value), spread));
  return Number((value + centre).toPrecision(Math.min(Math.max(digits, 1), 9)));
}

// Add a line to a lane's legend, and return where its value goes. Names are only ever text.
function legendLine(box, name, colour, style, width = 2) {
  const line = box.appendChild(document.createElement("p"));
  const [swatch, label, value] = ["i", "span", "b"].map((tag) =>
    line.appendChild(document.createElement(tag)),
  );
  swatch.style.borderTop = `${width}px ${style in PATTERNS ? style : "solid"} ${colour}`;
  label.textContent = name;
  return value;
}

// The plots of some lanes, in an element that explorer.py has laid out.
class Explorer {
  constructor(run, lanes, box) {
    const [element, readout] = box.querySelector(".explorer").children;
    const clock = box.querySelector(".clock");
    Object.assign(this, { run, lanes, box, element, readout, clock, rows: run.lost.length });
    readout.replaceChildren();
    const [start, end] = [this.time(0), this.time(this.rows)];
    this.range = new Bokeh.Range1d({ start, end, bounds: [start, end], min_interval: run.period });
    this.cursor = new Bokeh.Span({ dimension: "height", line_width: 1 });
    this.shading = new Bokeh.ColumnDataSource();
    this.strip = new Bokeh.ColumnDataSource();
    this.marked = new Bokeh.ColumnDataSource({ data: run.marked ?? { left: [], right: [] } });
    for (const curve of lanes.flatMap((lane) => lane.curves))
      curve.source = new Bokeh.ColumnDataSource();
    for (const lane of lanes) lane.range = new Bokeh.Range1d({ start: 1, end: 10 });
    this.refresh();
    this.legend().parentElement.style.height = `${TOOLBAR}px`;
    this.plots = [...lanes.map((lane) => this.lanePlot(lane)), this.modePlot()];
    this.onZoom(() => (this.pending ??= requestAnimationFrame(() => this.refresh())));
  }

  async draw() {
    const grid = Bokeh.Plotting.gridplot(
      this.plots.map((plot) => [plot]),
      { sizing_mode: "stretch_width" },
    );
    grid.toolbar.logo = null;
    this.view = await Bokeh.Plotting.show(grid, this.element);
  }

  // Show all of a later stretch of the same lanes.
  update(run) {
    run.lanes.forEach((lane, i) =>
      lane.curves.forEach((curve, k) => Object.assign(this.lanes[i].curves[k], curve)),
    );
    Object.assign(this, { run, rows: run.lost.length });
    const [start, end] = [this.time(0), this.time(this.rows)];
    this.range.setv({ bounds: [start, end], start, end });
    this.refresh();
  }

  onZoom(act) {
    this.range.on_change([this.range.properties.start, this.range.properties.end], act);
  }

  time(row) {
    return Number(((this.run.first + row) * this.run.period).toPrecision(12));
  }

  row(seconds) {
    return Math.min(Math.max(seconds / this.run.period - this.run.first, 0), this.rows - 1);
  }

  legend() {
    const box = this.readout.appendChild(document.createElement("div"));
    return box.appendChild(document.createElement("div"));
  }

  // Make a plot as tall as its legend or, on a narrow page, leave room for the legend above it.
  fit(plot, legend, height) {
    const needed = legend.offsetHeight + 4;
    plot.height = NARROW.matches ? height + needed : Math.max(height, needed);
    if (NARROW.matches) plot.min_border_top = needed;
    legend.parentElement.style.height = `${plot.height}px`;
    return plot;
  }

  plot(options) {
    const [box, wheel] = [
      new Bokeh.BoxZoomTool({ dimensions: "width" }),
      new Bokeh.WheelZoomTool({
        dimensions: "width",
        maintain_focus: false,
        modifiers: { ctrl: true },
      }),
    ];
    const byFinger = NARROW.matches || TOUCH.matches;
    const plot = Bokeh.Plotting.figure({
      x_range: this.range,
      tools: [box, "xpan", wheel, "reset", new Bokeh.CrosshairTool({ overlay: this.cursor })],
      // A finger on a plot must still scroll the page.
      active_drag: byFinger ? null : box,
      active_scroll: byFinger ? null : wheel,
      reset_policy: "event_only", // Bokeh's own would undo the heights that `refresh` has set
      sizing_mode: "stretch_width",
      min_border_left: NARROW.matches ? 60 : 85,
      outline_line_color: null,
      ...options,
    });
    plot.grid.visible = false;
    plot.axis.axis_label_text_font_style = "normal";
    for (const name of ["mousemove", "tap"]) plot.on_event(name, (event) => this.point(event.x));
    for (const name of ["doubletap", "reset"]) plot.on_event(name, () => this.show(0, this.rows));
    return plot;
  }

  lanePlot(lane) {
    const legend = this.legend();
    if (lane.caption) legend.appendChild(document.createElement("small")).textContent = lane.caption;
    else legend.className = "signal";
    const plot = this.plot({
      y_range: lane.range,
      y_axis_type: lane.logarithmic ? "log" : "linear",
    });
    const text = "…".repeat(lane.title.length > LONGEST_LABEL) + lane.title.slice(-LONGEST_LABEL);
    const PlainText = Bokeh.Models.get("PlainText"); // or a name with $$ would be taken for TeX
    for (const axis of plot.left) {
      axis.ticker.desired_num_ticks = 4;
      if (!NARROW.matches) axis.axis_label = new PlainText({ text });
    }
    plot.xaxis.formatter = new Bokeh.BasicTickFormatter({ use_scientific: false });
    plot.extra_y_ranges = { unit: new Bokeh.Range1d({ start: 1, end: 2 }) };
    const shading = fields("left", "right", "fill_color", "fill_alpha");
    plot.quad({
      ...shading,
      bottom: 1,
      top: 2,
      line_color: null,
      source: this.shading,
      y_range_name: "unit",
      level: "image",
    });
    plot.quad({
      ...fields("left", "right"),
      bottom: 1,
      top: 2,
      line_color: "#0062a0",
      fill_color: "#0062a0",
      fill_alpha: 0.1,
      source: this.marked,
      y_range_name: "unit",
    });
    for (const curve of lane.curves) {
      const { name, colour, style, source } = curve;
      const main = curve === lane.curves[0];
      const look = {
        ...fields("x", "y"),
        source,
        line_color: colour,
        level: main ? "glyph" : "underlay",
        line_width: main ? 1.5 : 1,
        line_dash: PATTERNS[style] ?? "solid",
      };
      if (style === "dots") plot.scatter({ ...look, level: "glyph", size: 2, fill_color: colour });
      else if (style === "line") plot.line(look);
      else plot.step({ ...look, mode: "after" }); // inputs, setpoints and limits hold for a step
      curve.readout = legendLine(legend, name, colour, style);
    }
    for (const [name, location, line_color] of lane.marks) {
      const look = { line_color, line_dash: PATTERNS.dotted, level: "underlay" };
      plot.add_layout(new Bokeh.Span({ dimension: "width", location, ...look }));
      legendLine(legend, name, line_color, "dotted").textContent = Number(location.toPrecision(9));
    }
    for (const [name, row, y, line_color] of lane.moments) {
      const ring = { size: 12, line_width: 2, line_color, fill_color: null };
      plot.scatter({ x: [this.time(row)], y: [y], ...ring });
      const value = legendLine(legend, name, line_color);
      value.parentElement.className = "moment";
      value.parentElement.firstChild.style.borderColor = line_color;
      value.textContent = `at ${this.time(row)} s`;
    }
    return this.fit(plot, legend, LANE);
  }

  modePlot() {
    const { shades, modeNames, modeColours } = this.run;
    const plot = this.plot({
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
    const legend = this.legend();
    modeColours.forEach(
      (colour, code) => colour && legendLine(legend, modeNames[code], colour, "line", 8),
    );
    for (const { name, colour } of shades) legendLine(legend, name, colour, "line", 8);
    return this.fit(plot, legend, STRIP);
  }

  // Thin what is in view, and fit each lane's height to it.
  refresh() {
    this.pending = null;
    const from = Math.floor(this.row(this.range.start));
    const to = Math.ceil(this.row(this.range.end)) + 1;
    const { stride, shades, modes, modeColours } = this.run;
    for (const lane of this.lanes) {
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

  // Show the values of the step that this time lies in.
  point(seconds) {
    this.tell(Math.floor(this.row(seconds)));
  }

  tell(row) {
    const { first, stride, modes, modeNames } = this.run;
    const parts = [`${this.time(row)} s`, `step ${first + row}`, modeNames[modes[row]]];
    this.clock.textContent = parts.filter(Boolean).join(", ");
    for (const curve of this.lanes.flatMap((lane) => lane.curves)) {
      // A thinned curve holds the lowest and the highest of each stretch of steps.
      const low = stride > 1 ? 2 * Math.floor(row / stride / 2) : row;
      const places = stride > 1 ? [low, low + 1] : [low];
      const texts = new Set(places.map((i) => written(curve.values[i], curve)));
      curve.readout.textContent = [...texts].join(" to ");
    }
  }

  // Mark these rows, zoom to them with a margin, and bring one lane to the top of the screen.
  visit(from, to, margin, lane = this.lanes[0]) {
    this.marked.data = this.run.marked = { left: [this.time(from)], right: [this.time(to)] };
    this.show(from - margin, to + margin);
    this.tell(from);
    const legend = this.readout.children[Math.max(this.lanes.indexOf(lane), 0) + 1];
    legend.scrollIntoView({ block: "start" });
  }

  show(from, to) {
    this.range.setv({
      start: this.time(Math.max(from, 0)),
      end: this.time(Math.min(to, this.rows)),
    });
  }
}
