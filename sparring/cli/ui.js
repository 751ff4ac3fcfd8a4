// Runs before MLflow's own page. If MLflow changes, the page only opens as it would without this.
function welcome(experiment, parents, curve) {
  localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = true;
  localStorage["mlflow.workflowType_v1"] ??= JSON.stringify("machine_learning");
  location.hash ||= `#/experiments/${experiment}/runs`;

  // Show the children, with room for their names.
  const key = `MLflowLocalStorage-1.1-ExperimentPage-["${experiment}"]-ReactComponentState`;
  const name = "attributes.`Run Name`";
  const view = JSON.parse(localStorage[key] ?? "null") ?? {
    selectedColumns: ["metrics.`score`", `metrics.\`${curve}\``, "metrics.`estimate`"],
    columnOrder: [name],
    columnWidths: { [name]: 440 },
  };
  const opened = Object.fromEntries(parents.map((id) => [id, true]));
  localStorage[key] = JSON.stringify({ ...view, runsExpanded: { ...opened, ...view.runsExpanded } });

  // Compare leads straight to the curves, whose page links back to the tables.
  const push = history.pushState.bind(history);
  history.pushState = (state, title, url) => {
    const [route, query] = String(url).split("?");
    const compared = route.endsWith("/compare-runs") && location.hash.startsWith("#/experiments/");
    const curves = `#/metric?${query}&metric="${curve}"&plot_metric_keys=["${curve}"]&x_axis=step`;
    push(state, title, url);
    if (compared) setTimeout(() => location.replace(curves));
  };
}
