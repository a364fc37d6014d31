// The backtest: the verdict, then one variable's scores and past forecasts, then the data.
"use strict";

const METRICS = {
  rmse: "RMSE", amae: "mean miss", brier: "Brier score", brier_skill: "Brier skill", base_rate: "how often it happened",
  mae: "MAE", bias: "bias", crps: "CRPS", raw_crps: "raw ensemble's CRPS", skill: "skill over the NWP", coverage90: "90% interval held", width90: "its width",
};
const SHARES = ["skill", "brier_skill", "base_rate", "coverage90"];
const MAIN = ["rmse", "amae", "brier"];
const BASELINE_STYLES = [
  { color: "#8894a2", dash: "dot", symbol: "square" },
  { color: "#cc79a7", dash: "dashdot", symbol: "diamond" },
  { color: "#9467d6", dash: "longdash", symbol: "triangle-up" },
  { color: "#a5823c", dash: "longdashdot", symbol: "cross" },
  { color: "#56b4e9", dash: "dot", symbol: "star" },
];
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
  if (model === "nwp") return { color: NWP_COLOUR, dash: "dash", symbol: "x" };
  const place = data.baselines.filter((name) => name !== "nwp").indexOf(model);
  if (place >= 0) return BASELINE_STYLES[place % BASELINE_STYLES.length];
  return { color: COLOURS[data.models.filter((name) => !data.baselines.includes(name)).indexOf(model) % COLOURS.length] };
}

const metricTitle = (metric, { unit }) => withUnit(METRICS[metric], SHARES.includes(metric) ? "" : unit);

function leaderboard(data, { variable, row, has, main, models }) {
  const metrics = Object.keys(METRICS).filter(has);
  const tests = data.comparison.filter((test) => test.variable === variable.name && test.metric === main);
  const against = (model) => {
    const test = tests.find((one) => one.model === model);
    if (!test) return "";
    return number(test.difference) + (test.low == null ? "" : ` (${number(test.low)} to ${number(test.high)})`);
  };
  const cells = (model) => metrics.map((metric) => (SHARES.includes(metric) ? percent : number)(row(model, metric)?.value));
  const last = tests.length ? `${metricTitle(main, variable)} less ${tests[0].baseline}'s, with its 95% interval` : "";
  return table(["model", ...metrics.map((metric) => metricTitle(metric, variable)), last], models.map((model) => [model, ...cells(model), against(model)]), variable.title);
}

function drawBy(target, data, axis, { variable, models }, metric) {
  const { labels, all, values } = data.by[axis];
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
    const marker = { ...style, size: x.length > 60 ? 4 : axis === "station" ? 8 : 6 };
    return { name: model, x, y: order.map((at) => y[at]), mode: axis === "station" ? "markers" : "lines+markers", line: style, marker };
  });
  const some = labels.length < all ? `${labels.length} of ${all} ` : "";
  const names = categories(axis === "station" ? `${some}stations, ranked for ${models[0]}` : axis, order.map((at) => labels[at]));
  const xaxis = axis === "lead" ? { title: `lead (${unit})`, ...(x.length <= 8 && { tickvals: x }) } : names;
  const isCoverage = metric === "coverage90";
  const yaxis = { title: metricTitle(metric, variable), ...(isCoverage && { tickformat: ".0%", hoverformat: ".1%" }) };
  plot(target, traces, { xaxis, yaxis, shapes: isCoverage ? [level(0.9, IDEAL.line)] : [] });
}

function drawCoverage(target, data, { row, models }) {
  const x = [50, 80, 90];
  const ideal = { ...IDEAL, x: [45, 95], y: [45, 95] };
  const traces = models.map((model) => {
    const y = x.map((share) => 100 * row(model, `coverage${share}`)?.value);
    return { name: model, x, y, mode: "lines+markers", line: styleOf(data, model), marker: styleOf(data, model) };
  });
  plot(target, [...traces, ideal], {
    xaxis: { title: "the interval", tickvals: x, ticksuffix: "%" },
    yaxis: { title: "how often it held", ticksuffix: "%", hoverformat: ".1f" },
    shapes: [level(90, { ...IDEAL.line, dash: "dot" })],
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
    xaxis: { title: "the quantile at which the truth fell", tickformat: ".0%" },
    yaxis: { title: "share of the cases", tickformat: ".0%", hoverformat: ".1%", rangemode: "tozero" },
  });
}

function drawReliability(target, data, scores) {
  const traces = scores.models.map((model) => {
    const [rows, style] = [diagnosticOf(data, scores, "reliability", model), styleOf(data, model)];
    const most = Math.max(...rows.map((row) => row.cases));
    const marker = { ...style, size: rows.map((row) => 4 + 12 * Math.sqrt(row.cases / most)) };
    const [x, y, text] = [rows.map((row) => row.expected), rows.map((row) => row.observed), rows.map((row) => `${row.cases} cases`)];
    return { name: model, x, y, text, mode: "lines+markers", line: style, marker };
  });
  const shares = { tickformat: ".0%", hoverformat: ".1%", range: [-0.05, 1.05] };
  plot(target, [...traces, { ...IDEAL, x: [0, 1], y: [0, 1] }], {
    hovermode: "closest",
    xaxis: { title: "the forecast chance", ...shares },
    yaxis: { title: "how often it happened", ...shares },
  });
}

function seedSpread(data, { variable, row, main, models }) {
  const rows = models.map((model) => row(model, main)).filter((one) => one.seed_std > 0);
  if (!rows.length) return note(data.seeds > 1 ? "Nothing here varies by seed." : "One seed was trained. Give --seeds=5 to see the spread.");
  const cells = (one) => [one.model, `${number(one.seed_mean)} ± ${number(one.seed_std)}`, number(one.value)];
  return table(["model", `one seed's ${metricTitle(main, variable)}`, `${data.seeds} seeds together`], rows.map(cells));
}

// Returns the function that shows a variable.
function pastForecasts(data, parent) {
  const { issues, starts, allIssues, stations, allStations, band: shares, series } = data.browser;
  const station = picker("past-station", "Station", stations, draw);
  const issue = picker("past-issue", "Issued", issues.map(stamp), draw);
  const model = picker("past-model", "Interval of", [], draw);
  const move = (by) => () => issue.choose((issue.at + by + issues.length) % issues.length);
  const buttons = [["Earlier", -1], ["Later", 1]].map(([text, by]) => element("button", { onclick: move(by) }, text));
  const [target, unpacked] = [element("div", { id: "past" }), {}];
  const some = issues.length < allIssues || stations.length < allStations;
  const about = `${issues.length} of ${allIssues} issue times, at ${stations.length} of ${allStations} stations. forecasts.nc has them all.`;
  const whole = panel("Past forecasts, and what happened", note(some ? about : ""), box("controls", station.label, issue.label, ...buttons, model.label), target);
  parent.append(whole);
  let shown;

  function draw() {
    const { variable, models } = shown;
    const { truth, mean, low, high } = (unpacked[variable.name] ??= unpackAll(series[variable.name]));
    const [times, chosen] = [data.leads.map((lead) => starts[issue.at] + lead), models[model.at]];
    const of = (values, name) => values(data.models.indexOf(name), issue.at, station.at);
    const style = { times, color: styleOf(data, chosen).color, opacity: 0.2 };
    const bands = shares.map((share) => ({ ...style, name: `${share}% interval`, low: of(low, chosen), high: of(high, chosen) }));
    const lines = models.map((name, place) => {
      const visible = name === chosen || name === "nwp" || place < 2 || "legendonly";
      return { ...styleOf(data, name), name, times, y: of(mean, name), visible };
    });
    lines.push({ name: "observed", times, y: truth(issue.at, station.at) });
    whole.about.textContent = `${variable.title} at ${station.text}, issued ${issue.text}, with the interval of ${chosen}`;
    plotOverTime(target, variable, { lines, bands, issued: issues[issue.at], first: issues[issue.at], height: 340 });
  }

  return (scores) => {
    [shown, whole.hidden] = [scores, !series[scores.variable.name]];
    model.offer(scores.models);
    if (!whole.hidden) draw();
  };
}

function showQuality({ controlled, masked, variables, overall, worst, folds }, titleOf) {
  const lost = Object.entries(masked).map(([name, count]) => `${titleOf(name).toLowerCase()} ${count.masked} of ${count.observed}`);
  const spans = folds.map(([fold, ...rest]) => [fold, ...rest.map((span) => span.replace("/", " to ").replaceAll("T", " "))]);
  section(
    "The data",
    note(controlled ? `Truth masked by quality control: ${lost.join(", ")}.` : "Quality control was off."),
    element("h3", {}, "Truth that is missing in the tests, at the worst stations"),
    note("It is not scored. A calm has no direction, and holes in the NWP count here too."),
    table(["station", ...variables.map(titleOf)], [["all stations", ...overall], ...worst].map(([name, ...shares]) => [name, ...shares.map(percent)])),
    element("h3", {}, "Folds"),
    table(["fold", "trained on (UTC)", "tested on (UTC)"], spans),
  );
}

function showVerdict(data) {
  const verdicts = data.verdict.map(([name, words]) => element("p", {}, element("b", {}, `${name}: `), words));
  const conditions = data.conditions.map((words) => element("p", {}, words));
  section(data.issued ? "How they did" : "Verdict of the backtest", box("verdict", ...(data.issued ? [...conditions, ...verdicts] : [...verdicts, ...conditions])));
}

function showBacktest(data) {
  const variable = picker("variable", "Variable", data.variables.map(titled), choose);
  const metric = picker("metric", "Plotted score", [], draw);
  const [board, seeds, coverage] = [box("leaderboard"), box(""), box("")];
  const [pit, reliability] = ["pit", "reliability"].map((id) => element("div", { id }));
  const by = { lead: box(""), station: box(""), fold: box("") };
  const panels = [
    ...Object.entries(by).map(([axis, body]) => panel(`By ${axis}`, body)),
    panel("Are the intervals honest?", coverage),
    panel("PIT histogram: flat is honest", pit),
    panel("Reliability: are the chances honest?", reliability),
  ];
  const page = section("Scores", box("controls sticky", variable.label, metric.label), board, box("columns", ...panels), panel("Spread over seeds", seeds));
  seeds.parentNode.hidden = data.issued;
  const showPast = pastForecasts(data, page);
  let scores, metrics;

  function draw() {
    for (const axis in by) drawBy(by[axis], data, axis, scores, metrics[metric.at]);
  }

  function choose() {
    scores = standing(data, data.variables[variable.at]);
    metrics = Object.keys(METRICS).filter((name) => name in data.by.lead.values[scores.variable.name]);
    metric.offer(metrics.map((name) => METRICS[name]));
    for (const { about } of panels) about.textContent = scores.variable.title;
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
  showQuality(data.quality, (name) => data.variables.find((one) => one.name === name)?.title ?? name);
  showLearned(data.learned);
}
