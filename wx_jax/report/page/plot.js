// The one place that draws. page.css turns INK and GRID into the theme's colours.
"use strict";

const COLOURS = ["#1f83c4", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#9467d6", "#a5823c", "#d6404f"];
const NWP_COLOUR = "#e69f00";
const [INK, GRID] = ["#1d2733", "#e8ecf1"];
const IS_TOUCHED = matchMedia("(any-pointer: coarse)").matches;

// Plotly reads tags in its labels.
const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const shortened = (text, most) => (text.length > most ? `${text.slice(0, most / 2)}…${text.slice(1 - most / 2)}` : text);

// It starts afresh, so that no tooltip or zoom of the last plot stays. Only choices in the legend do.
// `ticks` gives the x axis's ticks from its range and its width.
async function plot(target, traces, { xaxis, yaxis, ticks, height = 300, ...layout }) {
  const chosen = (target.chosenInLegend ??= new Map());
  const key = (trace) => trace.legendgroup ?? trace.name;
  const axis = (given) => ({ gridcolor: GRID, zeroline: false, automargin: true, ...given, title: { text: plain(given?.title ?? ""), standoff: 8 } });
  const whole = {
    height,
    margin: { l: 48, r: innerWidth <= 600 ? 12 : 36, t: 30, b: 36 },
    modebar: { orientation: "v", bgcolor: "transparent", color: "#8894a2", activecolor: COLOURS[0] },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: "system-ui, sans-serif", color: INK },
    hoverlabel: { bgcolor: "#fff", bordercolor: "#8894a2", font: { color: "#000" }, align: "left", namelength: -1 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    dragmode: IS_TOUCHED ? false : "zoom", // A swipe scrolls the page.
    xaxis: axis({ ...xaxis, ...ticks?.(xaxis.range, target.clientWidth) }),
    yaxis: axis({ hoverformat: ".3~f", ...yaxis }),
    ...layout,
  };
  const config = { responsive: true, doubleClick: "reset", displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] };
  target.style.height = `${height}px`;
  await Plotly.newPlot(target, traces.map((trace) => ({ ...trace, visible: chosen.get(key(trace)) ?? trace.visible })), whole, config);

  // With these, paper can scale a plot to its own width.
  const fitToPaper = () => target.querySelectorAll(".main-svg").forEach((svg) => svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${height}`));
  fitToPaper();
  target.on("plotly_afterplot", fitToPaper);
  target.on("plotly_restyle", ([, changed]) => changed.forEach((at) => chosen.set(key(target.data[at]), target.data[at].visible)));
  target.on("plotly_relayout", (change) => {
    if (!ticks || "xaxis.tickvals" in change) return;
    const { tickvals, ticktext } = ticks(target.layout.xaxis.range, target.clientWidth);
    Plotly.relayout(target, { "xaxis.tickvals": tickvals, "xaxis.ticktext": ticktext });
  });
}

// An axis of names, which leaves room for the plot however long or many they are.
function categories(title, names) {
  const ticktext = names.map((name) => plain(shortened(String(name), 16)));
  return { title, type: "category", tickvals: names.map(plain), ticktext, showticklabels: names.length <= 40, showgrid: false };
}

const level = (y, line, label) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line, label });

// Longitude and latitude in true proportion. A base map would need the internet.
function mapLayout({ north }) {
  const middle = north.reduce((sum, value) => sum + value) / north.length;
  const scaleratio = 1 / Math.max(Math.cos((middle * Math.PI) / 180), 0.05);
  return {
    height: 440,
    hovermode: "closest",
    showlegend: false,
    xaxis: { title: "longitude (°E)" },
    yaxis: { title: "latitude (°N)", scaleanchor: "x", scaleratio },
  };
}

function mapPoints(places, stations, marker) {
  const labels = stations.map((name) => plain(shortened(name, 40)));
  const few = stations.length <= 30;
  return {
    x: places.east, y: places.north, text: labels, hovertext: labels, hoverinfo: "text",
    mode: few ? "markers+text" : "markers", textposition: "top center", cliponaxis: false,
    marker: { size: few ? 13 : 8, line: { color: INK, width: 0.5 }, ...marker },
  };
}
