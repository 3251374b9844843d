// Unpacks what payload.py wrote, and thins it to the width of the screen without losing an extreme.
"use strict";

const COLUMN = { score: 0, phi: 1, alarm: 2, label: 3, ending: 4, channels: 5 };
const ENDING = { superseded: 1, newNormal: 2 };

async function unpack(stream, channelCount) {
  const text = atob(stream.packed);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const inflated = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const buffer = await new Response(inflated).arrayBuffer();

  let offset = 0;
  const take = (Type) => {
    const array = new Type(buffer, offset, stream.size);
    offset += array.byteLength;
    return array;
  };
  const takeColumns = () => Array.from({ length: COLUMN.channels + 3 * channelCount }, () => take(Float32Array));
  const rows = take(Float64Array);
  const times = take(Float64Array);
  const high = takeColumns();
  const low = stream.merged ? takeColumns() : high;
  return { ...stream, rows, times, high, low, x: stream.timeAxis ? times : rows };
}

// The last index whose value is at most `value`, or 0.
function indexAt(sorted, value) {
  let [first, last] = [0, sorted.length - 1];
  while (first < last) {
    const middle = (first + last + 1) >> 1;
    if (sorted[middle] <= value) first = middle;
    else last = middle - 1;
  }
  return first;
}

// Groups the bins in view into at most one point a pixel. Point i covers the bins edges[i] to edges[i + 1] - 1.
function pointsInView(stream, [from, to], pixels, period) {
  const end = Math.min(indexAt(stream.x, to) + 2, stream.size);
  const first = indexAt(stream.x, from);
  // Dense oscillations beat against single pixels; wider groups show their outline instead.
  const groups = end - first > 3 * pixels ? pixels / 2 : pixels;
  const followsOutage = (bin) =>
    stream.timeAxis && period && stream.x[bin] - stream.x[bin - 1] > 2 * period * (stream.rows[bin] - stream.rows[bin - 1] + 5);
  const edges = [];
  let previous = NaN;
  for (let bin = first; bin < end; bin++) {
    const pixel = Math.floor(((stream.x[bin] - from) / (to - from)) * groups);
    if (pixel > previous + 2 && followsOutage(bin)) edges.push(bin); // an empty point, which breaks the lines
    if (pixel !== previous) edges.push(bin);
    previous = pixel;
  }
  const starts = [...edges];
  edges.push(end);

  const extremes = (values, pick, shift) =>
    starts.map((start, point) => {
      let extreme = null;
      for (let bin = start; bin < edges[point + 1]; bin++) {
        if (!Number.isNaN(values[bin])) extreme = pick(extreme ?? values[bin], values[bin]);
      }
      return extreme === null ? null : extreme + shift;
    });
  return {
    edges,
    x: starts.map((bin, point) => (bin < edges[point + 1] ? stream.x[bin] : (stream.x[bin - 1] + stream.x[bin]) / 2)),
    highest: (column, shift = 0) => extremes(stream.high[column], Math.max, shift),
    lowest: (column, shift = 0) => extremes(stream.low[column], Math.min, shift),
  };
}
