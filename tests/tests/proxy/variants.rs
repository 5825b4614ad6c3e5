use crate::prelude::*;

#[tokio::test]
async fn vary_keeps_a_variant_for_each_value_and_star_keeps_none() {
    for policy in BOTH_POLICIES {
        let origin =
            Origin::start(|seen| Reply::fresh(seen.number.to_string()).header("vary", &seen.target[1..])).await;
        let cache = Cache::with_rule(&origin, policy);
        let calls = [("/X", "a"), ("/X", "b"), ("/X", "a"), ("/*", "a"), ("/*", "a")];
        let found = in_turn(calls.map(|(path, value)| cache.get(path).header("x", value))).await;
        assert_eq!(found, ["miss 1", "miss 2", "hit 1", "miss 3", "miss 4"]);
        assert!(cache.get("/X").await.header("cache-status").contains("fwd=vary-miss"));
    }
}

async fn negotiating_origin(with_vary: bool) -> Origin {
    Origin::start(move |seen| {
        let reply = match seen.header("accept-encoding").contains("gzip") {
            true => Reply::fresh("zipped").header("content-encoding", "gzip"),
            false => Reply::fresh("plain"),
        };
        if with_vary { reply.header("vary", "Accept-Encoding") } else { reply }
    })
    .await
}

#[tokio::test]
async fn no_client_gets_an_encoding_that_it_did_not_accept() {
    for policy in BOTH_POLICIES {
        for with_vary in [true, false] {
            let origin = negotiating_origin(with_vary).await;
            let cache = Cache::with_rule(&origin, policy);
            let accepting = |codings| cache.get("/").header("accept-encoding", codings);
            let calls = [
                accepting("gzip"),
                accepting("identity"),
                accepting("gzip;q=0"),
                accepting("*;q=0, identity"),
                cache.get("/"),
            ];
            assert_eq!(in_turn(calls).await, ["miss zipped", "miss plain", "hit plain", "hit plain", "hit plain"]);
        }
    }
}

#[tokio::test]
async fn browsers_spellings_share_one_variant_and_a_purge_takes_all() {
    for policy in BOTH_POLICIES {
        let origin = negotiating_origin(true).await;
        let cache = Cache::with_rule(&origin, policy);
        let accepting = |codings| cache.get("/").header("accept-encoding", codings);
        for codings in ["gzip, deflate, br, zstd", "gzip,deflate", "br;q=1.0, GZIP;q=0.8, *;q=0.1", "identity", "gzip"]
        {
            accepting(codings).await;
        }
        assert_eq!(origin.count(), 2);
        cache.invalidate("urls: [/]").await;
        assert_eq!(in_turn([accepting("gzip"), accepting("identity")]).await, ["miss zipped", "miss plain"]);
    }
}

#[tokio::test]
async fn waiters_get_their_own_variant_with_one_fetch_for_each() {
    for policy in BOTH_POLICIES {
        let origin = Origin::manual().await;
        let cache = Cache::with_rule(&origin, policy);
        let answers = crowd(&cache, 12, |at| cache.get("/").header("x", (at % 3).to_string())).await;
        for _ in 0..3 {
            let asked = origin.next().await;
            let value = asked.seen.header("x");
            asked.answer(Reply::fresh(value).header("vary", "x"));
        }
        let bodies: String = answers.await.iter().map(Answer::text).collect();
        assert_eq!((bodies.as_str(), origin.count()), ("012012012012", 3));
    }
}
