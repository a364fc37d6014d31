// One variable over time, for the meteogram and for past forecasts. Direction is drawn as points.
// The axis counts seconds, so the hour that autumn repeats has a place of its own.
"use strict";

const isDirection = (variable) => variable.name === "wind_direction";
const TICK_MINUTES = [5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 5760, 10080, 20160, 43200];
const TICK_PIXELS = 56;

// Returns what writes a variable's values, with digits that suit the largest of `values`.
function writer(variable, values) {
  if (variable.probability) return (value) => `${Math.round(100 * value)}%`;
  if (isDirection(variable)) return (value) => String(Math.round(value) % 360 || 360).padStart(3, "0");
  const largest = values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const digits = largest >= 2000 ? 0 : largest >= 2 || !largest ? 1 : largest >= 0.2 ? 2 : 3;
  return (value) => value.toFixed(digits).replace(/^-(?=[0.]+$)/, "");
}

function line(variable, { name, times, y, color, dash, visible }) {
  const mode = isDirection(variable) || y.length === 1 ? "markers" : "lines";
  const marker = { color, size: 7, symbol: dash ? "x-thin" : "circle", line: { color, width: dash ? 1.5 : 0 } };
  const style = color ? { mode, marker, line: { color, width: dash ? 1.8 : 2.5, dash } } : { mode: "markers", marker: { color: INK, size: 5 } };
  return { name, x: times, y, visible, ...style };
}

// The traces of an interval. An arc through north is drawn twice, a turn apart.
function band(variable, { name, times, low, high, color, opacity }) {
  const fillcolor = color + Math.round(255 * opacity).toString(16).padStart(2, "0");
  const shared = { name, x: times, mode: "lines", line: { width: 0 }, legendgroup: name };
  if (!isDirection(variable) && times.length > 1) {
    return [{ ...shared, y: low, showlegend: false }, { ...shared, y: high, fill: "tonexty", fillcolor }];
  }
  const bars = { ...shared, x: [], y: [], line: { color: fillcolor, width: 7 } };
  low.forEach((start, at) => {
    if (start == null) return;
    const width = isDirection(variable) ? (high[at] - start + 360) % 360 : high[at] - start;
    for (const from of isDirection(variable) ? [start, start - 360] : [start]) {
      bars.x.push(times[at], times[at], null);
      bars.y.push(from, from + width, null);
    }
  });
  return [bars];
}

// One unseen point for each time, which tells all of that time's figures and no other's.
function tooltips(variable, series) {
  const write = writer(variable, series.flatMap((one) => one.y ?? one.high));
  const unit = variable.unit === "°" ? "°" : ` ${plain(variable.unit)}`.trimEnd();
  const points = new Map();
  for (const { name, times, y, low, high } of series) {
    times.forEach((time, at) => {
      if ((y ?? low)[at] == null) return;
      if (!points.has(time)) points.set(time, { y: (y ?? low)[at], lines: [`<b>${stamp(time)}</b>`] });
      points.get(time).lines.push(`${name}: ${y ? write(y[at]) : `${write(low[at])} to ${write(high[at])}`}${unit}`);
    });
  }
  const [x, all] = [[...points.keys()], [...points.values()]];
  return { x, y: all.map(({ y }) => y), hovertext: all.map(({ lines }) => lines.join("<br>")), hoverinfo: "text", mode: "markers", marker: { opacity: 0 }, showlegend: false };
}

// Round local times. The first of each day has its date.
function timeTicks([first, last], width) {
  const spacing = 60 * (TICK_MINUTES.find((minutes) => (60 * minutes * (width - 80)) / (last - first) >= TICK_PIXELS) ?? TICK_MINUTES.at(-1));
  const [fine, tickvals] = [Math.min(spacing, 900), []];
  for (let time = Math.ceil(first / fine) * fine; time <= last; time += fine) {
    if ((time + offset(time)) % spacing === 0) tickvals.push(time);
  }
  const days = tickvals.map((time) => new Date(1000 * (time + offset(time))).toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" }));
  return { tickvals, ticktext: tickvals.map((time, at) => stamp(time).slice(11, 16) + (days[at] === days[at - 1] ? "" : `<br>${days[at]}`)) };
}

function valueAxis(variable) {
  if (isDirection(variable)) return { title: "from", range: [-8, 368], tickvals: [0, 90, 180, 270, 360], ticktext: [..."NESWN"] };
  if (variable.probability) return { title: "chance", range: [0, 1.02], tickformat: ".0%" };
  return { title: variable.unit, rangemode: variable.name === "wind_speed" ? "tozero" : "normal" };
}

// A line has `y`, and is drawn as dots if it has no `color`. A band has `low` and `high`.
function plotOverTime(target, variable, { lines, bands, issued, first, height }) {
  const drawn = [...bands.flatMap((one) => band(variable, one)), ...lines.map((one) => line(variable, one))];
  const last = Math.max(...lines.map(({ times }) => times.at(-1)));
  const margin = (last - first) / 50;
  const now = { type: "line", x0: issued, x1: issued, yref: "paper", y0: 0, y1: 1, line: { color: "#8894a2", dash: "dot", width: 1 } };
  const limits = (variable.limits ?? []).map(({ value, label }) =>
    level(value, { color: COLOURS[7], width: 1.5 }, { text: `limit ${plain(label)}`, textposition: "start", yanchor: "bottom", font: { color: COLOURS[7] } }),
  );
  target.classList.add("over-time");
  plot(target, [...drawn.map((trace) => ({ ...trace, hoverinfo: "skip" })), tooltips(variable, [...lines, ...bands])], {
    height,
    hovermode: "x",
    hoverdistance: -1,
    showlegend: !variable.probability,
    xaxis: { type: "linear", range: [first - margin, last + margin], tickangle: 0 },
    ticks: timeTicks,
    yaxis: valueAxis(variable),
    shapes: [now, ...limits],
  });
}
