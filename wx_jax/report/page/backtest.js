// The backtest: the verdict, then one variable's scores and past forecasts, then the data.
"use strict";

const METRICS = {
  rmse: "RMSE", amae: "mean miss", brier: "Brier score", brier_skill: "Brier skill", base_rate: "how often it happened",
  mae: "MAE", bias: "bias", crps: "CRPS", raw_crps: "raw ensemble's CRPS", skill: "skill over the NWP", coverage90: "90% interval held", width90: "its width",
};
const SHARES = ["skill", "brier_skill", "base_rate", "coverage90"];
const MAIN = ["rmse", "amae", "brier"];
const IDEAL = { name: "ideal", mode: "lines", line: { color: INK, width: 1 }, hoverinfo: "skip" };

// The scores of one variable, with the models from best to worst.
function standing(data, variable) {
  const rows = data.scores.filter((row) => row.variable === variable.name);
  const row = (model, metric) => rows.find((one) => one.model === model && one.metric === metric);
  const has = (metric) => rows.some((one) => one.metric === metric);
  const main = MAIN.find(has);
  const models = data.models.filter((model) => row(model, main));
  models.sort((a, b) => row(a, main).value - row(b, main).value);
  return { variable, row, has, main, models };
}

function styleOf(data, model) {
  if (model === "nwp") return { color: NWP_COLOUR, dash: "dash" };
  const place = data.baselines.indexOf(model);
  if (place >= 0) return { color: ["#4b5866", "#8894a2", "#b4bdc7"][place % 3], dash: "dot" };
  return { color: COLOURS[data.models.filter((name) => !data.baselines.includes(name)).indexOf(model) % COLOURS.length] };
}

function leaderboard(data, { variable, row, has, main, models }) {
  const metrics = Object.keys(METRICS).filter(has);
  const tests = data.comparison.filter((test) => test.variable === variable.name && test.metric === main);
  const against = (model) => {
    const test = tests.find((one) => one.model === model);
    if (!test) return "";
    return number(test.difference) + (test.low == null ? "" : ` (${number(test.low)} to ${number(test.high)})`);
  };
  const cells = (model) => metrics.map((metric) => (SHARES.includes(metric) ? percent : number)(row(model, metric)?.value));
  const last = tests.length ? `${METRICS[main]} less ${tests[0].baseline}'s (95% interval)` : "";
  return table(["model", ...metrics.map((metric) => METRICS[metric]), last], models.map((model) => [model, ...cells(model), against(model)]));
}

function drawBy(target, data, axis, { variable, models }, metric) {
  const { labels, values } = data.by[axis];
  const of = unpack(values[variable.name][metric]);
  const [scale, unit] = data.leads.at(-1) < 7200 ? [60, "minutes"] : [3600, "hours"];
  let order = labels.map((_, at) => at);
  if (axis === "station") {
    const best = of(data.models.indexOf(models[0]));
    order = order.filter((at) => best[at] != null).sort((a, b) => best[a] - best[b]);
  }
  const x = order.map((at) => (axis === "lead" ? (data.step * labels[at]) / scale : plain(labels[at])));
  const traces = models.map((model) => {
    const [y, style] = [of(data.models.indexOf(model)), styleOf(data, model)];
    const marker = { color: style.color, size: x.length > 60 ? 3 : axis === "station" ? 8 : 5 };
    return { name: model, x, y: order.map((at) => y[at]), mode: axis === "station" ? "markers" : "lines+markers", line: style, marker };
  });
  const xaxis = axis === "lead" ? { title: { text: unit }, ...(x.length <= 8 && { tickvals: x }) } : { type: "category", showticklabels: x.length <= 60 };
  plot(target, traces, { xaxis, yaxis: metric === "coverage90" ? { tickformat: ".0%", hoverformat: ".1%" } : {} });
}

function drawCoverage(target, data, { row, models }) {
  const x = [50, 80, 90];
  const ideal = { ...IDEAL, x: [45, 95], y: [45, 95] };
  const traces = models.map((model) => {
    const y = x.map((share) => 100 * row(model, `coverage${share}`)?.value);
    return { name: model, x, y, mode: "lines+markers", line: styleOf(data, model) };
  });
  plot(target, [...traces, ideal], {
    xaxis: { title: { text: "the interval" }, tickvals: x, ticksuffix: "%" },
    yaxis: { title: { text: "how often it held" }, ticksuffix: "%", hoverformat: ".1f" },
  });
}

function diagnosticOf(data, { variable }, diagnostic, model) {
  return data.diagnostics.filter((row) => row.variable === variable.name && row.diagnostic === diagnostic && (!model || row.model === model));
}

// The best model's histogram is drawn as bars, and the others' as steps.
function drawPit(target, data, scores) {
  const traces = scores.models.map((model, place) => {
    const [rows, style] = [diagnosticOf(data, scores, "pit", model), styleOf(data, model)];
    const points = { name: model, x: rows.map((_, bin) => (bin + 0.5) / rows.length), y: rows.map((row) => row.observed) };
    return place ? { ...points, mode: "lines", line: { ...style, shape: "hvh" } } : { ...points, type: "bar", marker: { color: style.color, opacity: 0.55 } };
  });
  const flat = diagnosticOf(data, scores, "pit")[0].expected;
  plot(target, [...traces, { ...IDEAL, x: [0, 1], y: [flat, flat] }], {
    xaxis: { title: { text: "the quantile at which the truth fell" }, tickformat: ".0%" },
    yaxis: { title: { text: "share of the cases" }, tickformat: ".0%", hoverformat: ".1%", rangemode: "tozero" },
  });
}

function drawReliability(target, data, scores) {
  const traces = scores.models.map((model) => {
    const [rows, style] = [diagnosticOf(data, scores, "reliability", model), styleOf(data, model)];
    const most = Math.max(...rows.map((row) => row.cases));
    const marker = { color: style.color, size: rows.map((row) => 4 + 12 * Math.sqrt(row.cases / most)) };
    const [x, y, text] = [rows.map((row) => row.expected), rows.map((row) => row.observed), rows.map((row) => `${row.cases} cases`)];
    return { name: model, x, y, text, mode: "lines+markers", line: style, marker };
  });
  const shares = { tickformat: ".0%", hoverformat: ".1%", range: [-0.05, 1.05] };
  plot(target, [...traces, { ...IDEAL, x: [0, 1], y: [0, 1] }], {
    hovermode: "closest",
    xaxis: { title: { text: "the forecast chance" }, ...shares },
    yaxis: { title: { text: "how often it happened" }, ...shares },
  });
}

function seedSpread(data, { row, main, models }) {
  const rows = models.map((model) => row(model, main)).filter((one) => one.seed_std > 0);
  if (!rows.length) return note(data.seeds > 1 ? "Nothing here varies by seed." : "One seed was trained. Give --seeds=5 to see the spread.");
  const cells = (one) => [one.model, `${number(one.seed_mean)} ± ${number(one.seed_std)}`, number(one.value)];
  return table(["model", `one seed's ${METRICS[main]}`, `${data.seeds} seeds together`], rows.map(cells));
}

// Returns the function that shows a variable.
function pastForecasts(data, parent) {
  const { issues, starts, allIssues, stations, allStations, band: shares, series } = data.browser;
  const station = picker("past-station", "Station", stations, draw);
  const issue = picker("past-issue", "Issued", issues.map(stamp), draw);
  const model = picker("past-model", "Interval of", data.models, draw);
  const move = (by) => () => {
    issue.select.selectedIndex = (issue.select.selectedIndex + by + issues.length) % issues.length;
    draw();
  };
  const buttons = [["Earlier", -1], ["Later", 1]].map(([text, by]) => element("button", { onclick: move(by) }, text));
  const [target, unpacked] = [element("div", { id: "past" }), {}];
  const some = issues.length < allIssues || stations.length < allStations;
  const about = `${issues.length} of ${allIssues} issue times, at ${stations.length} of ${allStations} stations. forecasts.nc has them all.`;
  const whole = box("", element("h3", {}, "Past forecasts, and what happened"), note(some ? about : ""), box("controls", station.label, issue.label, ...buttons, model.label), target);
  parent.append(whole);
  let shown;

  function draw() {
    const { variable, models } = shown;
    const { truth, mean, low, high } = (unpacked[variable.name] ??= unpackAll(series[variable.name]));
    const cell = [issue.select.selectedIndex, station.select.selectedIndex];
    const [times, chosen] = [data.leads.map((lead) => starts[cell[0]] + lead), model.select.selectedIndex];
    const colour = styleOf(data, data.models[chosen]).color;
    const traces = shares.flatMap((share) => band(variable, share, times, low(chosen, ...cell), high(chosen, ...cell), colour, 0.17));
    for (const name of models) {
      const { color, dash } = styleOf(data, name);
      const visible = name === data.models[chosen] || name === "nwp" || models.indexOf(name) < 2 || "legendonly";
      traces.push({ ...line(variable, name, times, mean(data.models.indexOf(name), ...cell), color, dash), visible });
    }
    plot(target, [...traces, dots("observed", times, truth(...cell))], { height: 320, xaxis: { type: "date", range: [stamp(issues[cell[0]]), stamp(times.at(-1) + data.step)] }, yaxis: valueAxis(variable) });
  }

  return (scores) => {
    [shown, whole.hidden] = [scores, !series[scores.variable.name]];
    model.select.selectedIndex = data.models.indexOf(scores.models[0]);
    if (!whole.hidden) draw();
  };
}

function showQuality({ controlled, masked, variables, overall, worst, folds }) {
  const lost = Object.entries(masked).map(([name, count]) => `${name} ${count.masked} of ${count.observed}`);
  const spans = folds.map(([fold, ...rest]) => [fold, ...rest.map((span) => span.replace("/", " to ").replaceAll("T", " "))]);
  section(
    "The data",
    note(controlled ? `Truth masked by quality control: ${lost.join(", ")}.` : "Quality control was off."),
    element("h3", {}, "Truth that is missing in the tests, at the worst stations"),
    note("It is not scored. A calm has no direction, and holes in the NWP count here too."),
    table(["station", ...variables], [["all stations", ...overall], ...worst].map(([name, ...shares]) => [name, ...shares.map(percent)])),
    element("h3", {}, "Folds"),
    table(["fold", "trained on (UTC)", "tested on (UTC)"], spans),
  );
}

function showBacktest(data) {
  const verdicts = data.verdict.map(([name, words]) => element("p", {}, element("b", {}, `${name}: `), words));
  const conditions = data.conditions.map((words) => element("p", {}, words));
  section(data.issued ? "How they did" : "Verdict of the backtest", box("verdict", ...conditions, ...verdicts));

  const variable = picker("variable", "Variable", data.variables.map(titled), choose);
  const metric = picker("metric", "Plotted score", [], draw);
  const [board, seeds, coverage] = [box("leaderboard"), box(""), box("")];
  const [pit, reliability] = ["pit", "reliability"].map((id) => element("div", { id }));
  const by = { lead: box(""), station: box(""), fold: box("") };
  const panel = (title, body) => box("", element("h3", {}, title), body);
  const panels = [
    ...Object.entries(by).map(([axis, body]) => panel(`By ${axis}`, body)),
    panel("Are the intervals honest?", coverage),
    panel("PIT histogram: flat is honest", pit),
    panel("Reliability: are the chances honest?", reliability),
  ];
  const page = section("Scores", box("controls sticky", variable.label, metric.label), board, box("columns", ...panels), panel("Spread over seeds", seeds));
  seeds.parentNode.hidden = data.issued;
  const showPast = pastForecasts(data, page);
  let scores;

  function draw() {
    for (const axis in by) drawBy(by[axis], data, axis, scores, metric.select.value);
  }

  function choose() {
    scores = standing(data, data.variables[variable.select.selectedIndex]);
    const metrics = Object.keys(METRICS).filter((name) => name in data.by.lead.values[scores.variable.name]);
    metric.select.replaceChildren(...metrics.map((value) => element("option", { value }, METRICS[value])));
    board.replaceChildren(leaderboard(data, scores));
    seeds.replaceChildren(seedSpread(data, scores));
    for (const [target, drawIn, shown] of [
      [coverage, drawCoverage, scores.has("coverage90")],
      [pit, drawPit, diagnosticOf(data, scores, "pit").length],
      [reliability, drawReliability, diagnosticOf(data, scores, "reliability").length],
    ]) {
      target.parentNode.hidden = !shown;
      if (shown) drawIn(target, data, scores);
    }
    draw();
    showPast(scores);
  }

  if (data.variables.length) choose();
  showCurves(data.curves);
  showQuality(data.quality);
  showLearned(data.learned);
}

if (REPORT.backtest) showBacktest(REPORT.backtest);
