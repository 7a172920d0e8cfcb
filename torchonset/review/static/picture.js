// Drawing: the ruler, the waveform, the spectrogram, the strength, the onsets, and the map below them.

import { $, between, clock, firstFrom, holds } from "./common.js";
import { COLUMNS } from "./tiles.js";

export const RULER = 22;
const HEADS = 18;
const TICK_SECONDS = [
  0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600,
];
// The corners of each kind's head. Shapes differ so that colour is not the only cue.
const TRIANGLE = [[-5, -4], [5, -4], [0, 5]];
const SHAPES = { detected: TRIANGLE, doubtful: TRIANGLE, missed: [[0, -6], [5, 0], [0, 6], [-5, 0]] };

let colours;
let palette;
// Painted tiles and the map, kept from one frame to the next, so that scrolling only copies them.
let painted = new Map();
let paintedBefore;

export function readTheme() {
  const style = getComputedStyle(document.documentElement);
  const names = "panel page line text faint wave accent detected doubtful own missed rejected spectrum".split(" ");
  colours = Object.fromEntries(names.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]));
  const pen = new OffscreenCanvas(256, 1).getContext("2d");
  const gradient = pen.createLinearGradient(0, 0, 256, 0);
  colours.spectrum.split(" ").forEach((stop, index, all) => gradient.addColorStop(index / (all.length - 1), stop));
  pen.fillStyle = gradient;
  pen.fillRect(0, 0, 256, 1);
  palette = new Uint32Array(pen.getImageData(0, 0, 256, 1).data.buffer);
}

/** Where things are on the picture, in CSS pixels. */
export function layout(editor) {
  const { clientWidth: width, clientHeight: height } = $("picture");
  const top = RULER + HEADS;
  const [spectrum, strength] = [0.27, 0.76].map((share) => Math.round(top + share * (height - top)));
  const [{ scale }, tallest] = [editor, 0.93 * (height - strength)];
  return {
    width, height, top, spectrum, strength,
    // Lines this close would hide the picture, and the mouse could not tell them apart.
    isCrowded: firstFrom(editor.onsets, editor.end) - firstFrom(editor.onsets, editor.start) > width / 6,
    x: (time) => ((time - editor.start) / editor.span) * width,
    time: (x) => editor.start + (x / width) * editor.span,
    y: (level) => height - scale.share(level) * tallest,
    level: (y) => scale.level((height - y) / tallest),
  };
}

export function draw(editor, tiles, playhead) {
  const at = layout(editor);
  const pen = cleared($("picture"));
  const visible = tiles.visible(at.width * devicePixelRatio);
  [paintedBefore, painted] = [painted, new Map()];
  for (const tile of visible.tiles) {
    const [left, right] = [at.x(tile.start), at.x(tile.end)];
    if (right - left > 2 * at.width) drawTile(pen, at, tile, tiles, Math.round(left), Math.round(right));
    else {
      const width = Math.ceil(right - left - 1e-3);
      const looks = [tiles.peak, tiles.top, at.level(0)];
      paint(pen, tile, looks, left, width, at.height, (own) => drawTile(own, at, tile, tiles, 0, width));
    }
  }
  drawStretches(pen, at, editor);
  drawRuler(pen, at, editor);
  drawOnsets(pen, at, editor);
  drawScales(pen, at, editor);
  drawClasses(pen, at, editor);
  const cursor = editor.moving?.to ?? editor.cursor;
  if (editor.isOnOnset || editor.isOnQuestion) fill(pen, colours.text, at.x(cursor) - 7, RULER, 14, at.height, 0.12);
  else fill(pen, colours.text, Math.round(at.x(cursor)), 0, 1, at.height, 0.7);
  if (playhead !== null) fill(pen, colours.text, at.x(playhead) - 1, 0, 2, at.height);
  if (!visible.tiles.length) label(pen, "Drawing…", at.width / 2 - 25, (at.spectrum + at.strength) / 2);
  const { start, end, saved } = editor;
  Object.assign($("picture").dataset, { start, end, model: saved.model, complete: visible.complete });
  drawMap(editor, playhead);
}

function cleared(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const pen = canvas.getContext("2d", { alpha: false });
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.font = "11px system-ui, sans-serif";
  fill(pen, colours.panel, 0, 0, width, height);
  return pen;
}

/** Copy to `left` what `drawing` gives. It is drawn again only if its size, the theme or its `looks` changed. */
function paint(pen, key, looks, left, width, height, drawing) {
  const state = [...looks, width, height, palette, devicePixelRatio];
  let kept = paintedBefore.get(key);
  if (!kept?.state.every((value, index) => value === state[index])) {
    const size = [width, height].map((side) => Math.max(Math.ceil(side * devicePixelRatio), 1));
    kept = { state, canvas: new OffscreenCanvas(...size) };
    const own = kept.canvas.getContext("2d", { alpha: false });
    own.scale(devicePixelRatio, devicePixelRatio);
    fill(own, colours.panel, 0, 0, width + 1, height + 1);
    drawing(own);
  }
  painted.set(key, kept);
  pen.save();
  pen.resetTransform();
  pen.drawImage(kept.canvas, Math.floor(left * devicePixelRatio), 0);
  pen.restore();
}

function fill(pen, colour, x, y, width, height, alpha = 1) {
  pen.fillStyle = colour;
  pen.globalAlpha = alpha;
  pen.fillRect(x, y, width, height);
  pen.globalAlpha = 1;
}

function label(pen, text, x, y, colour = colours.faint) {
  fill(pen, colours.panel, x - 3, y - 11, pen.measureText(text).width + 6, 15, 0.75);
  pen.fillStyle = colour;
  pen.fillText(text, x, y);
}

function drawTile(pen, at, tile, tiles, left, right) {
  const step = (right - left) / COLUMNS;
  const [middle, scale] = [(at.top + at.spectrum) / 2, (at.spectrum - at.top - 8) / 2 / tiles.peak];
  fill(pen, colours.panel, left, at.top, right - left, at.height);
  pen.drawImage(tiles.image(tile, palette), left, at.spectrum, right - left, at.strength - at.spectrum);
  // A bar for each pixel, which is far cheaper to draw than an outline with a corner for each column.
  const pixel = 1 / devicePixelRatio;
  pen.fillStyle = colours.wave;
  for (let x = Math.max(left, 0); x < Math.min(right, 2 * at.width + 1); x += pixel) {
    const first = Math.floor((x - left) / step);
    const last = Math.min(Math.max(Math.floor((x + pixel - left) / step), first + 1), COLUMNS);
    let [low, high, strength] = [tile.highs[Math.max(first - 1, 0)], tile.lows[Math.max(first - 1, 0)], 0];
    for (let column = first; column < last; column++) {
      low = Math.min(low, tile.lows[column]);
      high = Math.max(high, tile.highs[column]);
      strength = Math.max(strength, tile.strength[column]);
    }
    pen.fillRect(x, middle - high * scale, pixel, Math.max((high - low) * scale, 1));
    pen.fillRect(x, Math.max(at.y(strength), at.strength), pixel, at.height);
  }
}

function drawStretches(pen, at, editor) {
  const span = ([start, end]) => [Math.max(at.x(start), -1), Math.min(at.x(end), at.width + 1)];
  fill(pen, colours.page, 0, 0, at.width, RULER);
  for (const [left, right] of editor.saved.checked.map(span).filter(([a, b]) => a < b)) {
    fill(pen, colours.own, left, 0, right - left, RULER, 0.25);
    fill(pen, colours.own, left, RULER, right - left, at.height, 0.07);
    fill(pen, colours.own, left, RULER - 2, right - left, 2);
  }
  if (editor.selection) {
    const [left, right] = span(editor.selection);
    fill(pen, colours.accent, left, 0, Math.max(right - left, 0), at.height, 0.16);
  }
}

function drawRuler(pen, at, editor) {
  const step = TICK_SECONDS.find((seconds) => (seconds / editor.span) * at.width > 85) ?? 7200;
  const decimals = Math.max(0, Math.ceil(-Math.log10(step) - 1e-9));
  for (let tick = Math.floor(editor.start / step); tick * step < editor.end; tick++) {
    const x = Math.round(at.x(tick * step));
    fill(pen, colours.faint, x, RULER - 8, 1, 8);
    pen.fillText(clock(tick * step, decimals), x + 4, 14);
  }
}

function drawScales(pen, at, editor) {
  for (const y of [at.spectrum, at.strength]) fill(pen, colours.line, 0, y, at.width, 1);
  const { bands } = editor.saved;
  let lastY = at.strength;
  for (const hertz of [250, 500, 1e3, 2e3, 4e3, 8e3, 12e3, 16e3, 32e3, 64e3, 128e3]) {
    const y = at.strength - (firstFrom(bands, hertz) / (bands.length - 1)) * (at.strength - at.spectrum);
    if (lastY - y < 26 || y < at.spectrum + 12) continue;
    label(pen, hertz < 1e3 ? `${hertz} Hz` : `${hertz / 1e3} kHz`, 6, y + 4);
    lastY = y;
  }
  const y = Math.round(at.y(editor.threshold));
  for (let x = 0; x < at.width; x += 9) fill(pen, colours.text, x, y, 5, 1, 0.7);
  label(pen, "threshold", 6, y - 6);
}

function drawOnsets(pen, at, editor) {
  const { own, missed, rejected, doubtful } = editor.saved;
  const inView = (times) => between(times, at.time(-6), at.time(at.width + 6));
  const layers = [
    ["rejected", inView(rejected), false],
    ["detected", inView(editor.detected).filter((time) => !holds(doubtful, time)), true],
    ["doubtful", inView(doubtful).filter((time) => !holds(editor.detected, time)), false],
    ["doubtful", inView(doubtful).filter((time) => holds(editor.detected, time)), true],
    ["own", inView(own).filter((time) => !holds(missed, time)), true],
    ["missed", inView(missed), true],
  ];
  for (const [kind, times, isOnset] of layers) {
    pen.fillStyle = pen.strokeStyle = colours[kind];
    let lastX;
    for (const time of times) {
      const x = Math.round(at.x(time === editor.moving?.time ? editor.moving.to : time));
      if (x === lastX) continue;
      lastX = x;
      if (at.isCrowded) pen.fillRect(x, RULER + 4, 1, HEADS - 8);
      else drawMark(pen, kind, x, at.strength + 8, isOnset);
    }
  }
}

/** Write each class beside its line, in the first row at the top of the spectrogram that has room, if any has. */
function drawClasses(pen, at, editor) {
  const rights = Array(Math.max(Math.floor((at.strength - at.spectrum) / 25), 1)).fill(-Infinity);
  const times = editor.names.length && !at.isCrowded ? [editor.onsets, editor.saved.doubtful] : [];
  const inView = new Set(times.flatMap((each) => [...between(each, editor.start, editor.end)]));
  for (const time of [...inView].sort((a, b) => a - b)) {
    const x = at.x(time === editor.moving?.time ? editor.moving.to : time) + 5;
    for (const name of editor.classes.get(time) ?? []) {
      const row = rights.findIndex((right) => right < x);
      if (row < 0) break;
      label(pen, name, x, at.spectrum + 13 + 15 * row, colours.text);
      rights[row] = x + pen.measureText(name).width + 6;
    }
  }
}

function drawMark(pen, kind, x, bottom, isOnset) {
  const [middle, y] = [x + 0.5, RULER + HEADS / 2];
  if (isOnset) pen.fillRect(x, y, 1, bottom - y);
  else for (let dash = y + 9; dash < bottom; dash += 8) pen.fillRect(x, dash, 1, 2);
  pen.beginPath();
  if (kind === "own") pen.arc(middle, y, 4.5, 0, 2 * Math.PI);
  else if (kind === "rejected") {
    for (const side of [-3.5, 3.5]) {
      pen.moveTo(middle - side, y - 3.5);
      pen.lineTo(middle + side, y + 3.5);
    }
  } else {
    for (const [right, down] of SHAPES[kind]) pen.lineTo(middle + right, y + down);
    pen.closePath();
  }
  pen.lineWidth = 1.5;
  if (isOnset) pen.fill();
  else pen.stroke();
}

function drawDensities(pen, editor, x, width, height) {
  for (const [start, end] of editor.saved.checked) {
    fill(pen, colours.own, x(start), 0, Math.max(x(end - start), 1), height, 0.25);
  }
  const rows = [
    [editor.onsets, "wave", 6, 14],
    [editor.saved.doubtful, "doubtful", 23, 6],
    [editor.differences, "rejected", 23, 6],
  ];
  for (const [times, colour, y, tall] of rows) {
    const counts = new Uint32Array(width + 1);
    for (const time of times) counts[Math.floor(x(time))]++;
    const most = Math.max(...counts);
    pen.fillStyle = colours[colour];
    counts.forEach((count, left) => count && pen.fillRect(left, y + tall, 1, -Math.max((tall * count) / most, 2)));
  }
}

function drawMap(editor, playhead) {
  const pen = cleared($("map"));
  const { clientWidth: width, clientHeight: height } = $("map");
  const x = (time) => (time / editor.saved.duration) * width;
  paint(pen, editor, [editor.onsets], 0, width, height, (own) => drawDensities(own, editor, x, width, height));
  const [left, wide] = [x(editor.start), Math.max(x(editor.span), 3)];
  fill(pen, colours.accent, left, 0, wide, height, 0.1);
  pen.strokeStyle = colours.accent;
  pen.strokeRect(left + 0.5, 0.5, wide - 1, height - 1);
  fill(pen, colours.text, x(playhead ?? editor.cursor), 0, 1, height);
}
