use larder_tests::{
    cluster::example,
    process::{command, finish},
};

/// Argo CD runs its checks on Lua 5.1, with the resource in `obj` and no libraries but the base one.
async fn health(script: &str, status: &str) -> String {
    let object = format!("{{metadata = {{generation = 2}}, status = {status}}}");
    let program = format!(
        "local check = assert(loadstring([==[{script}]==]))
        local health = setfenv(check, {{obj = {object}, ipairs = ipairs}})()
        io.write(health.status, ': ', health.message)"
    );
    finish(&mut command("lua5.1", &["-"]), &program).await.ok()
}

#[tokio::test]
async fn the_health_checks_follow_the_conditions_of_the_current_generation() {
    let status = |generation: u32, conditions: &[(&str, &str)]| {
        let conditions: String = conditions
            .iter()
            .map(|(kind, holds)| format!("{{type = '{kind}', status = '{holds}', message = 'why'}},"))
            .collect();
        format!("{{observedGeneration = {generation}, conditions = {{{conditions}}}}}")
    };
    let waiting = "Progressing: Waiting for the Larder operator";
    let settings = example("gitops/argocd-health.yaml").remove(0);
    for definition in larder_crds::definitions() {
        let key = format!("resource.customizations.health.larder.dev_{}", definition.spec.names.kind);
        for (status, expected) in [
            ("nil".into(), waiting),
            ("{observedGeneration = -1}".into(), waiting),
            (status(1, &[("Ready", "True")]), waiting),
            (status(2, &[("Ready", "False"), ("Reconciling", "True")]), "Progressing: why"),
            (status(2, &[("Ready", "False"), ("Stalled", "True")]), "Degraded: why"),
            (status(2, &[("Ready", "True")]), "Healthy: why"),
        ] {
            assert_eq!(health(settings["data"][&key].as_str().unwrap(), &status).await, expected, "{key} {status}");
        }
    }
}
