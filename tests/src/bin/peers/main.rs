//! Larder beside nginx, HAProxy and Varnish. `tests/run bench peers [PART]` runs it, in a network of its own.

mod chart;
mod cost;
mod load;
mod scale;
mod servers;
mod usage;

use servers::Origin;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let part = std::env::args().nth(1);
    let parts = ["cost", "idle", "churn", "million", "ratio"];
    assert!(part.as_deref().is_none_or(|part| parts.contains(&part)), "the parts are {}", parts.join(", "));
    let origin = Origin::start().await;
    for name in parts.into_iter().filter(|name| part.as_deref().is_none_or(|part| part == *name)) {
        println!("\n## {name}");
        match name {
            "cost" => cost::compare(&origin).await,
            "idle" => scale::idle().await,
            "churn" => scale::churn().await,
            "million" => scale::million(&origin).await,
            _ => scale::hit_ratio(&origin).await,
        }
    }
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
