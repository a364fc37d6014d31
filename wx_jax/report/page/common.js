// Elements, tables, pickers and plots. Users' text is only ever set as text.
"use strict";

const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#7a4fb5", "#8c6d31", "#b2182b"];
const NWP_COLOUR = "#e69f00";
const INK = "#1d2733";

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const note = (text) => element("p", { className: "note" }, text);
const box = (className, ...children) => element("div", { className }, ...children);

function section(title, ...children) {
  const made = element("section", {}, element("h2", {}, title), ...children);
  document.querySelector("main").append(made);
  return made;
}

function table(headers, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, String(cell))));
  return box("scroll", element("table", {}, row("th", headers), ...rows.map((cells) => row("td", cells))));
}

// A labelled list. Its `select` gives the chosen place as `selectedIndex`.
function picker(id, label, choices, changed) {
  const options = choices.map((choice) => element("option", {}, String(choice)));
  const select = element("select", { id, onchange: changed }, ...options);
  return { select, label: element("label", {}, label, select) };
}

// What `packed` in document.py wrote, as a function from the leading indices to a row.
function unpack({ shape, low, step, codes }) {
  const bytes = atob(codes);
  return (...indices) => {
    const length = shape.at(-1);
    const first = length * indices.reduce((place, index, axis) => place * shape[axis] + index, 0);
    return Array.from({ length }, (_, at) => {
      const code = bytes.charCodeAt(2 * (first + at)) + 256 * bytes.charCodeAt(2 * (first + at) + 1);
      return code === 65535 ? null : low + step * code;
    });
  };
}

const unpackAll = (arrays) => Object.fromEntries(Object.entries(arrays).map(([name, one]) => [name, unpack(one)]));
const local = (seconds) => seconds + (REPORT.clock.offsets.findLast(([from]) => from <= seconds)?.[1] ?? 0);
const stamp = (seconds) => new Date(1000 * local(seconds)).toISOString().slice(0, 16).replace("T", " ");
const number = (value) => (value == null ? "" : Math.abs(value) >= 1000 ? value.toFixed(0) : value.toFixed(Math.abs(value) >= 10 ? 2 : 3));
const percent = (value) => (value == null ? "" : `${(100 * value).toFixed(1)}%`);
const titled = ({ name, unit }) => (unit ? `${name} (${unit})` : name);

// Plotly reads tags in its labels.
const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function plot(target, traces, { xaxis, yaxis, ...layout }) {
  const axis = { gridcolor: "#e8ecf1", zeroline: false, automargin: true };
  const whole = {
    height: 300,
    margin: { l: 56, r: 36, t: 30, b: 36 },
    modebar: { orientation: "v" }, // In the margin, where it covers no legend.
    font: { family: "system-ui, sans-serif", color: INK },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, hoverformat: ".3~f", ...yaxis },
    ...layout,
  };
  const buttons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  return Plotly.react(target, traces, whole, { responsive: true, displaylogo: false, modeBarButtons: buttons });
}

// Longitude and latitude in true proportion. A base map would need the internet.
function mapLayout({ north }) {
  const middle = north.reduce((sum, value) => sum + value) / north.length;
  const scaleratio = 1 / Math.max(Math.cos((middle * Math.PI) / 180), 0.05);
  return {
    height: 440,
    hovermode: "closest",
    showlegend: false,
    xaxis: { title: { text: "longitude" } },
    yaxis: { title: { text: "latitude" }, scaleanchor: "x", scaleratio },
  };
}

function mapPoints(places, stations, marker) {
  const labels = stations.map(plain);
  const few = stations.length <= 30;
  return {
    x: places.east, y: places.north, text: labels, hovertext: labels, hoverinfo: "text",
    mode: few ? "markers+text" : "markers", textposition: "top center", cliponaxis: false,
    marker: { size: few ? 13 : 8, line: { color: INK, width: 0.5 }, ...marker },
  };
}
