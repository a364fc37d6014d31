// One variable over time, for the meteogram and for past forecasts. Direction is drawn as points.
"use strict";

const isDirection = (variable) => variable.name === "wind_direction";

function line(variable, name, times, y, color, dash) {
  const mode = isDirection(variable) || y.length === 1 ? "markers" : "lines";
  const marker = { color, size: 7, symbol: dash ? "x-thin" : "circle", line: { color, width: dash ? 1.5 : 0 } };
  return { name, x: times.map(stamp), y, mode, line: { color, width: dash ? 1.8 : 2.5, dash }, marker };
}

function dots(name, times, y) {
  return { name, x: times.map(stamp), y, mode: "markers", cliponaxis: false, marker: { color: INK, size: 5 } };
}

// The traces of an interval. An arc through north is drawn twice, a turn apart.
function band(variable, share, times, low, high, colour, opacity) {
  const name = `${share}% interval`;
  const x = times.map(stamp);
  const fillcolor = colour + Math.round(255 * opacity).toString(16).padStart(2, "0");
  const text = low.map((value, at) => (value == null ? "" : `${value.toFixed(1)} to ${high[at].toFixed(1)}`));
  const label = { name, x, y: high, text, hovertemplate: "%{text}", mode: "lines", line: { width: 0 }, legendgroup: name };
  if (!isDirection(variable) && x.length > 1) {
    const floor = { x, y: low, mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false, legendgroup: name };
    return [floor, { ...label, fill: "tonexty", fillcolor }];
  }
  const bars = { name, x: [], y: [], mode: "lines", line: { color: fillcolor, width: 7 }, hoverinfo: "skip", legendgroup: name };
  low.forEach((start, at) => {
    if (start == null) return;
    const width = isDirection(variable) ? (high[at] - start + 360) % 360 : high[at] - start;
    for (const from of isDirection(variable) ? [start, start - 360] : [start]) {
      bars.x.push(x[at], x[at], null);
      bars.y.push(from, from + width, null);
    }
  });
  return [bars, { ...label, showlegend: false }];
}

function valueAxis(variable) {
  if (isDirection(variable)) {
    return { range: [-8, 368], tickvals: [0, 90, 180, 270, 360], ticktext: [..."NESWN"], hoverformat: ".0f" };
  }
  if (variable.probability) return { range: [0, 1.02], tickformat: ".0%", hoverformat: ".0%" };
  return { hoverformat: ".1f", rangemode: variable.name === "wind_speed" ? "tozero" : "normal" };
}
