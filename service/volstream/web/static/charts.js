// A small SVG plot with two linear axes.

import { svg } from "./dom.js";

const LEFT = 58, RIGHT = 10, TOP = 8, BOTTOM = 20;
export function short(value) {
  const rounded = Number(value.toPrecision(6)), size = Math.abs(rounded);
  if (size && (size < 1e-4 || size >= 1e9)) return rounded.toExponential();
  const notation = size >= 1e5 ? "compact" : "standard";
  return (rounded || 0).toLocaleString("en-US", { maximumSignificantDigits: 6, notation });
}
export const inPercent = (value) => `${short(100 * value)}%`;

function extent(values, margin) {
  const low = Math.min(...values), high = Math.max(...values);
  const pad = (high - low) * margin || (high > low ? 0 : Math.abs(high) * 0.1 || 1);
  return [low === 0 ? 0 : low - pad, high + pad];
}

function ticks([low, high], most) {
  const least = (high - low) / most, power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((k) => k * power).find((size) => size >= least) ?? least;
  const first = Math.ceil(low / step), length = Math.floor(high / step) - first + 1;
  if (length < 2 && most < 10) return ticks([low, high], most + 1); // one number gives no scale
  return Array.from({ length }, (_, k) => (first + k) * step);
}

export class Plot {
  // The axes span `xs` and `ys`. `xText` and `yText` word their values.
  constructor({ label, width, height, xs, ys, xText = short, yText = short, xSpacing = 60 }) {
    const [x0, x1] = extent(xs, 0), [y0, y1] = extent(ys, 0.05);
    this.x = (value) => LEFT + ((value - x0) / (x1 - x0)) * (width - LEFT - RIGHT);
    this.y = (value) => height - BOTTOM - ((value - y0) / (y1 - y0)) * (height - TOP - BOTTOM);
    this.node = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label });
    this.floor = height - BOTTOM;
    for (const value of ticks([y0, y1], Math.max(height / 30, 3))) {
      const y = this.y(value);
      this.add("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: y, y2: y });
      this.add("text", { x: LEFT - 5, y: y + 4, "text-anchor": "end" }, yText(value));
    }
    for (const value of ticks([x0, x1], Math.max((width - LEFT) / xSpacing, 2))) {
      const x = this.x(value), half = 3.3 * xText(value).length;
      if (x - half < 0) continue;
      this.add("text", { x: Math.min(x, width - half), y: height - 5, "text-anchor": "middle" }, xText(value));
    }
  }

  add(tag, attributes, ...children) {
    this.node.append(svg(tag, attributes, ...children));
    return this;
  }

  points(xs, ys) {
    return xs.flatMap((x, k) => (ys[k] === null ? [] : `${this.x(x).toFixed(1)},${this.y(ys[k]).toFixed(1)}`));
  }

  line(xs, ys, style = "line") {
    return this.add("polyline", { class: style, points: this.points(xs, ys).join(" ") });
  }

  band(xs, lows, highs, style = "band") {
    const outline = [...this.points(xs, highs), ...this.points(xs, lows).reverse()];
    return this.add("polygon", { class: style, points: outline.join(" ") });
  }

  area(xs, ys, style) {
    return this.band(xs, xs.map(() => 0), ys, style);
  }

  stems(xs, ys) {
    const strokes = xs.map((x, k) => (ys[k] === null ? "" : `M${this.x(x)},${this.y(0)}V${this.y(ys[k])}`));
    return this.add("path", { class: "returns", d: strokes.join("") });
  }

  dot(x, y, text) {
    return this.add("circle", { class: "breach", cx: this.x(x), cy: this.y(y), r: 3.5 }, svg("title", {}, text));
  }

  mark(value, text, row) {
    const x = this.x(value), y = TOP + 34 - 20 * row;
    this.add("line", { class: "limit", x1: x, x2: x, y1: y - 8, y2: this.floor });
    return this.add("text", { class: "limit", x: x - 4, y, "text-anchor": "end" }, text);
  }
}
