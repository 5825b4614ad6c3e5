//! The suite `http-cache-tests`, against `larder run` with one catch-all `ttl: origin` rule.
//!
//! docs/conformance.md lists the tests that fail. Any other failure fails this test, and so does a listed one that passes.

use std::collections::{BTreeMap, BTreeSet};

use larder_tests::{
    in_repository,
    process::{Larder, Running, built, command, finish},
};
use serde_json::Value;

const PORT: &str = "8000";

fn node(arguments: &[&str]) -> tokio::process::Command {
    let mut node = command("node", arguments);
    node.current_dir(in_repository("tests/node/node_modules/http-cache-tests"));
    node
}

/// A test counts only when those that it depends on pass.
fn passes(id: &str, tests: &BTreeMap<&str, &Value>, results: &Value) -> bool {
    let mut needed = tests[id]["depends_on"].as_array().into_iter().flatten().filter_map(Value::as_str);
    results[id] == true && needed.all(|other| passes(other, tests, results))
}

#[tokio::test]
async fn only_the_documented_tests_fail() {
    let interfaces = finish(&mut command("ip", &["-oneline", "address"]), "").await.ok();
    assert!(
        interfaces.lines().all(|line| line.contains(" lo ")),
        "its server binds every address: run this with tests/run servers"
    );
    let scratch = tempfile::tempdir().unwrap();
    let mut server = node(&["server/server.mjs"]);
    server
        .envs([("npm_config_protocol", "http"), ("npm_config_port", PORT)])
        .env("npm_config_pidfile", scratch.path().join("pid"));
    let mut server = Running::start(&mut server);
    server.line_with("Listening on").await;
    let rules = in_repository("examples/follow-the-origin.yaml");
    let larder =
        Larder::run(built("larder"), &["-f", rules.to_str().unwrap(), "--origin", &format!("http://127.0.0.1:{PORT}")])
            .await;
    let mut client = node(&["--no-warnings", "cli.mjs"]);
    client.env("npm_config_base", format!("http://{}", larder.address)).env("npm_package_config_id", "");
    let results: Value = serde_json::from_str(&finish(&mut client, "").await.ok()).unwrap();

    // The index leaves out the tests of Surrogate-Control, which no RFC defines.
    let listing =
        "import groups from './tests/index.mjs'; console.log(JSON.stringify(groups.flatMap(group => group.tests)))";
    let listed: Vec<Value> =
        serde_json::from_str(&finish(&mut node(&["--input-type=module"]), listing).await.ok()).unwrap();
    let tests: BTreeMap<_, _> = listed.iter().map(|test| (test["id"].as_str().unwrap(), test)).collect();
    let manual = std::fs::read_to_string(in_repository("docs/conformance.md")).unwrap();
    let (mut failing, mut documented) = (BTreeSet::new(), BTreeSet::new());
    let mut scores = Vec::new();
    for kind in ["required", "optimal"] {
        let of_kind = tests
            .iter()
            .filter(|(_, test)| test["kind"].as_str().unwrap_or("required") == kind && test["browser_only"] != true);
        let (passed, failed): (Vec<&str>, Vec<&str>) =
            of_kind.map(|(id, _)| *id).partition(|id| passes(id, &tests, &results));
        scores.push(format!("{} of {} {kind}", passed.len(), passed.len() + failed.len()));
        documented.extend(passed.iter().chain(&failed).copied().filter(|id| manual.contains(&format!("`{id}`"))));
        failing.extend(failed);
    }
    let surprises: Vec<_> =
        failing.symmetric_difference(&documented).map(|id| format!("{id}: {}", results[id])).collect();
    assert!(surprises.is_empty(), "{scores:?}; docs/conformance.md disagrees about:\n{}", surprises.join("\n"));
    assert!(scores.iter().all(|score| manual.contains(score)), "docs/conformance.md does not say {scores:?}");
}
