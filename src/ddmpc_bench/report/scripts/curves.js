// Unpacks what explorer.py has packed, and thins it. A row is a step, counted from the run's first.
"use strict";

const BINS = 900; // about one for each pixel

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

async function unpacked(run) {
  await Promise.all([
    ...run.lanes
      .flatMap((lane) => lane.curves)
      .map(async (c) => (c.values = floats(await unpack(c.values)))),
    ...run.shades.map(async (shade) => (shade.flags = await unpack(shade.flags))),
    ...["lost", "modes"].map(async (key) => (run[key] = await unpack(run[key]))),
  ]);
  return run;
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
    let [low, high, least, most] = [edges[k], edges[k], Infinity, -Infinity];
    for (let i = low, end = edges[k + 1]; i < end; i++) {
      const value = values[i]; // NaN passes neither test
      if (value < least) (least = value), (low = i);
      if (value > most) (most = value), (high = i);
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
