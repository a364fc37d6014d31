// What the models learned: graphs of the stations on a map, and other tables as heat maps.
"use strict";

function drawGraph(target, { places, stations, edges, directed }) {
  const heaviest = edges.length ? edges[0][0] : 1;
  const annotations = edges.map(([weight, to, of]) => ({
    x: places.east[to], y: places.north[to], ax: places.east[of], ay: places.north[of], axref: "x", ayref: "y",
    text: "", arrowhead: directed ? 2 : 0, arrowwidth: 1.3, standoff: 7, startstandoff: 7,
    arrowcolor: `rgba(0, 114, 178, ${(0.15 + (0.85 * weight) / heaviest).toFixed(2)})`,
  }));
  plot(target, [mapPoints(places, stations, { color: NWP_COLOUR })], { ...mapLayout(places), annotations });
}

function drawHeatMap(target, { rows, columns, values, axes }) {
  const row = unpack(values);
  const z = rows.map((_, at) => row(at));
  const colorscale = [[0, "#f4f8fc"], [1, "#08407a"]];
  const trace = { type: "heatmap", x: columns.map(plain), y: rows.map(plain), z, colorscale, zhoverformat: ".3f", name: "", colorbar: { thickness: 12 } };
  const [down, across] = axes.map((name) => name.replaceAll("_", " "));
  plot(target, [trace], { height: 440, hovermode: "closest", xaxis: categories(across, columns), yaxis: { ...categories(down, rows), autorange: "reversed" } });
}

function showLearned(tables) {
  if (!tables.length) return;
  const columns = box("columns");
  section("What the models learned", note("In the last fold, with the first seed. It shows what a fit leans on, which need not be a cause."), columns);
  for (const one of tables) {
    const target = box("learned");
    const about = one.edges ? "Each station's strongest edges. Darker is stronger." : one.whole ? "" : "The first rows and columns.";
    columns.append(panel(`${one.model}: ${one.name}`, note(about), target));
    one.target = target;
  }
  for (const one of tables) (one.edges ? drawGraph : drawHeatMap)(one.target, one);
}
