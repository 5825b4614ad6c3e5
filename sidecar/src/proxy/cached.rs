//! Answering under a rule: from an entry if there is a usable one, else by a fetch that others share.

use std::{sync::Arc, time::Duration};

use http::StatusCode;
use larder_rules::ledger::{Stamp, Verdict};

use super::{
    Answer,
    fill::{self, Delivery, Order},
    forward, respond,
    wanted::{Mismatch, Wanted},
};
use crate::{
    Sidecar,
    outcome::{Forward, Outcome, Reason, Served},
    semantics::vary::Vary,
    store::{
        entry::{Condition, Entry, Gone},
        flights::{Boarding, Content, Flight, News, Shared, Ticket},
        memory::Variants,
    },
    upstream::Failure,
};

/// After this many fetches that turned out to be for others, a request makes its own.
const MAX_WAITS: usize = 3;
/// How long to wait for a fetch that an invalidation by tag may have overtaken. Its tags are not known until it
/// answers, and never joining it would end coalescing under a steady flow of invalidations.
const DOUBTFUL_WAIT: Duration = Duration::from_millis(100);

/// What the cache holds for a request.
struct Lookup {
    /// The newest invalidation when the lookup began.
    stamp: Stamp,
    closed_flights: u64,
    variants: Option<Variants>,
    found: Found,
}

enum Found {
    Entry(Arc<Entry>, Condition),
    Nothing(Forward, Option<Reason>),
    Personal(Reason),
}

pub async fn serve(sidecar: &Arc<Sidecar>, wanted: Wanted) -> Answer {
    let lookup = look_up(sidecar, &wanted);
    if let Found::Entry(entry, condition) = &lookup.found
        && let Some(outcome) = reuse(&wanted, entry, condition)
    {
        let answer = from_entry(&wanted, entry, condition, outcome);
        if outcome.served == Served::Stale {
            refresh_in_background(sidecar, &Arc::new(wanted), &lookup);
        }
        return answer;
    }
    Box::pin(serve_miss(sidecar, Arc::new(wanted), lookup)).await
}

fn look_up(sidecar: &Sidecar, wanted: &Wanted) -> Lookup {
    let (stamp, closed_flights) = (sidecar.invalidations.newest(), sidecar.flights.closed());
    let variants = sidecar.memory.get(&wanted.key);
    let now = sidecar.clock.now();
    let mut found = Found::Nothing(Forward::UriMiss, None);
    for entry in variants.iter().flat_map(|variants| variants.iter()) {
        let condition = entry.meta.condition(wanted.rule(), &sidecar.invalidations, now);
        found = match (wanted.mismatch(&entry.meta), condition) {
            (None, Ok(condition)) => Found::Entry(entry.clone(), condition),
            (None, Err(Gone::Invalidated)) => Found::Nothing(Forward::UriMiss, Some(Reason::Invalidated)),
            (None, Err(Gone::Outlived)) => Found::Nothing(Forward::Stale, None),
            (Some(_), Err(_)) => continue,
            (Some(Mismatch::Personal(reason)), _) => Found::Personal(reason),
            (Some(Mismatch::Credentials(reason)), _) => Found::Nothing(Forward::Request, Some(reason)),
            (Some(Mismatch::Variant), _) => Found::Nothing(Forward::VaryMiss, None),
        };
        if !matches!(found, Found::Nothing(..)) {
            break;
        }
    }
    Lookup { stamp, closed_flights, variants, found }
}

/// How an entry may be served without asking the origin, if it may.
fn reuse(wanted: &Wanted, entry: &Entry, condition: &Condition) -> Option<Outcome> {
    if is_refused_by_client(wanted, entry, condition) {
        return None;
    }
    let stale = |reason| Some(Outcome::new(Served::Stale, None, Some(reason)));
    let tolerated = wanted.directives.max_stale.filter(|_| condition.terms.on_request && !condition.expired);
    match condition.stale_for {
        None => Some(Outcome::new(Served::Hit, None, None)),
        Some(_) if condition.is_stale_within(condition.terms.while_revalidating) => stale(Reason::StaleWhileRevalidate),
        Some(_) if tolerated.is_some_and(|window| condition.is_stale_within(window)) => stale(Reason::MaxStale),
        Some(_) => None,
    }
}

fn is_refused_by_client(wanted: &Wanted, entry: &Entry, condition: &Condition) -> bool {
    let asked = &wanted.directives;
    asked.no_cache
        || asked.max_age.is_some_and(|limit| entry.meta.freshness.initial_age + condition.resident > limit)
        || asked.min_fresh.is_some_and(|margin| condition.resident + margin > condition.terms.fresh_for)
}

fn from_entry(wanted: &Wanted, entry: &Entry, condition: &Condition, outcome: Outcome) -> Answer {
    let response = respond::stored(wanted, entry, Some(condition.resident));
    Answer { response, outcome: Outcome { ttl: Some(condition.ttl()), ..outcome } }
}

impl Lookup {
    fn stale(&self) -> Option<&Arc<Entry>> {
        if let Found::Entry(entry, _) = &self.found { Some(entry) } else { None }
    }

    fn vary(&self) -> Option<Vary> {
        Some(self.variants.as_ref()?.first()?.meta.variant.vary.clone())
    }

    fn outcome(&self) -> Outcome {
        let (forward, reason) = match self.found {
            Found::Entry(_, Condition { stale_for: None, .. }) => (Forward::Request, None),
            Found::Entry(_, condition) => (Forward::Stale, condition.expired.then_some(Reason::Invalidated)),
            Found::Nothing(forward, reason) => (forward, reason),
            Found::Personal(reason) => (Forward::VaryMiss, Some(reason)),
        };
        Outcome::new(Served::Miss, Some(forward), reason)
    }

    /// Whether the store has changed under this key since.
    fn is_outdated(&self, sidecar: &Sidecar, wanted: &Wanted) -> bool {
        let address = |variants: &Option<Variants>| variants.as_ref().map(|variants| variants.as_ptr());
        sidecar.flights.closed() != self.closed_flights
            && address(&sidecar.memory.get(&wanted.key)) != address(&self.variants)
    }

    fn new_flight(&self, wanted: &Wanted) -> Flight {
        Flight { began: self.stamp, subject: wanted.subject(), news: Default::default() }
    }

    /// Joins the fetch that is under way, if `may_join` it, or else becomes the one to join.
    fn board(
        &self,
        sidecar: &Sidecar,
        wanted: &Wanted,
        vary: Option<&Vary>,
        may_join: impl FnOnce(&Arc<Flight>) -> bool,
    ) -> Boarding {
        sidecar.flights.board(
            wanted.route(vary),
            may_join,
            || self.is_outdated(sidecar, wanted),
            || self.new_flight(wanted),
        )
    }
}

fn refresh_in_background(sidecar: &Arc<Sidecar>, wanted: &Arc<Wanted>, lookup: &Lookup) {
    let known_uncacheable = || sidecar.flights.uncacheable(&wanted.key, wanted.credentials, sidecar.clock.now());
    if wanted.directives.no_store || matches!(lookup.found, Found::Personal(_)) || known_uncacheable().is_some() {
        return;
    }
    let boarding = lookup.board(sidecar, wanted, lookup.vary().as_ref(), |flight| is_untouched(sidecar, flight));
    if let Boarding::Lead(ticket) = boarding {
        drop(fill::start(sidecar, Order { wanted: wanted.clone(), stale: lookup.stale().cloned(), ticket }));
    }
}

/// Whether no invalidation is known to have overtaken a fetch.
fn is_untouched(sidecar: &Sidecar, flight: &Flight) -> bool {
    let verdict = match &*flight.news.borrow() {
        Some(News::Shared(shared)) => {
            let meta = shared.content.meta();
            sidecar.invalidations.judge(&meta.standing, &meta.subject)
        }
        _ => sidecar.invalidations.inspect(|ledger| ledger.judge(&flight.subject, flight.began)),
    };
    verdict == Verdict::Alive
}

async fn serve_miss(sidecar: &Arc<Sidecar>, wanted: Arc<Wanted>, lookup: Lookup) -> Answer {
    if wanted.directives.only_if_cached {
        refresh_in_background(sidecar, &wanted, &lookup);
        let response =
            respond::plain(StatusCode::GATEWAY_TIMEOUT, "not in the cache, and the request says only-if-cached");
        return Answer { response, outcome: Outcome::new(Served::Miss, None, Some(Reason::OnlyIfCached)) };
    }
    let timeout = wanted.active.policy.config.request_timeout;
    let mut miss = Miss { sidecar, arrived: lookup.stamp, vary: lookup.vary(), wanted, lookup };
    let fetched = tokio::time::timeout(timeout, miss.fetch()).await.unwrap_or(Err(Failure::Timeout));
    let answer = fetched.unwrap_or_else(|failure| Answer::failure(&failure, miss.lookup.outcome()));
    miss.stale_in_place_of(answer.response.status()).unwrap_or(answer)
}

/// A request on its way to the origin.
struct Miss<'a> {
    sidecar: &'a Arc<Sidecar>,
    wanted: Arc<Wanted>,
    /// The newest invalidation when it arrived. It must get nothing that those up to here have outdated.
    arrived: Stamp,
    lookup: Lookup,
    /// What the key is known to vary by.
    vary: Option<Vary>,
}

impl Miss<'_> {
    async fn fetch(&mut self) -> Result<Answer, Failure> {
        let mut abandoned: Option<Arc<Flight>> = None;
        for _ in 0..MAX_WAITS {
            if let Some(answer) = self.without_sharing().await {
                return answer;
            }
            let may_join = |flight: &Arc<Flight>| {
                abandoned.as_ref().is_none_or(|abandoned| !Arc::ptr_eq(abandoned, flight))
                    && (flight.began >= self.arrived || is_untouched(self.sidecar, flight))
            };
            match self.lookup.board(self.sidecar, &self.wanted, self.vary.as_ref(), may_join) {
                Boarding::Lead(ticket) => return self.lead(ticket).await,
                Boarding::Full => return self.pass(Reason::OverBudget).await,
                Boarding::LookAgain => {}
                Boarding::Join(flight) => match self.follow(&flight).await {
                    Some(answer) => return answer,
                    None => abandoned = Some(flight),
                },
            }
            self.lookup = look_up(self.sidecar, &self.wanted);
            if let Found::Entry(entry, condition) = &self.lookup.found
                && let Some(outcome) = reuse(&self.wanted, entry, condition)
            {
                return Ok(from_entry(&self.wanted, entry, condition, outcome));
            }
        }
        self.alone().await
    }

    /// The answer to a request for which waiting on another's fetch is of no use.
    async fn without_sharing(&self) -> Option<Result<Answer, Failure>> {
        let (wanted, now) = (&self.wanted, self.sidecar.clock.now());
        Some(match &self.lookup.found {
            _ if wanted.directives.no_store => self.pass(Reason::RequestNoStore).await,
            Found::Personal(reason) => self.pass(*reason).await,
            Found::Entry(_, condition) if !condition.terms.shareable => self.alone().await,
            _ if wanted.directives.no_cache || wanted.directives.max_age == Some(Duration::ZERO) => self.alone().await,
            _ => self.unshared(self.sidecar.flights.uncacheable(&wanted.key, wanted.credentials, now)?).await,
        })
    }

    /// For a key whose last answer was unstorable. A plain request still tries, so that a change is noticed at once.
    async fn unshared(&self, reason: Reason) -> Result<Answer, Failure> {
        if self.wanted.is_plain() { self.alone().await } else { self.pass(reason).await }
    }

    async fn alone(&self) -> Result<Answer, Failure> {
        match self.sidecar.flights.alone(|| self.lookup.new_flight(&self.wanted)) {
            Some(ticket) => self.lead(ticket).await,
            None => self.pass(Reason::OverBudget).await,
        }
    }

    /// Sends the client's own request, whole.
    async fn pass(&self, reason: Reason) -> Result<Answer, Failure> {
        let wanted = &self.wanted;
        let (origin, parts) = (wanted.binding.origin_index, wanted.parts.clone());
        let response = Box::pin(forward::send(self.sidecar, &wanted.active, origin, parts, wanted.upload())).await?;
        Ok(Answer { response: response.map(Into::into), outcome: self.lookup.outcome().because(reason) })
    }

    async fn lead(&self, ticket: Ticket) -> Result<Answer, Failure> {
        let order = Order { wanted: self.wanted.clone(), stale: self.lookup.stale().cloned(), ticket };
        match fill::start(self.sidecar, order).await.map_err(|_| Failure::Abandoned)?? {
            Delivery::Shared { shared, body, cookies } => {
                if let Some(Mismatch::Personal(reason)) = self.wanted.mismatch(shared.content.meta()) {
                    drop(body);
                    return self.pass(reason).await;
                }
                let mut answer = self.answer_from(&shared, body, false);
                respond::add_own_cookies(&mut answer.response, cookies);
                Ok(answer)
            }
            Delivery::Own { response, reason } => {
                if let Some(stale) = self.stale_in_place_of(response.status()) {
                    Ok(stale)
                } else if self.wanted.is_abridged() {
                    drop(response);
                    self.pass(reason).await
                } else {
                    let response = respond::unstored(&self.wanted, response);
                    Ok(Answer { response, outcome: self.lookup.outcome().because(reason) })
                }
            }
        }
    }

    /// Waits for another request's fetch. None if its response is not for this one.
    async fn follow(&mut self, flight: &Flight) -> Option<Result<Answer, Failure>> {
        let invalidations = &self.sidecar.invalidations;
        let overtaken = flight.began < self.arrived;
        let doubtful = overtaken && invalidations.inspect(|ledger| ledger.has_tags_after(flight.began));
        let mut receiver = flight.news.subscribe();
        let waited = receiver.borrow().is_none();
        let waiting = async { receiver.wait_for(Option::is_some).await.ok().and_then(|news| news.clone()) };
        let news = if doubtful { tokio::time::timeout(DOUBTFUL_WAIT, waiting).await.ok()? } else { waiting.await };
        let shared = match news? {
            News::Shared(shared) => shared,
            News::Failed(failure) => return Some(Err(failure)),
            News::Unshared { reason, status } => {
                return Some(match self.stale_in_place_of(status) {
                    Some(stale) => Ok(stale),
                    None => self.unshared(reason).await,
                });
            }
        };
        let meta = shared.content.meta();
        self.vary = Some(meta.variant.vary.clone());
        match self.wanted.mismatch(meta) {
            Some(Mismatch::Personal(reason)) => return Some(self.pass(reason).await),
            Some(_) => return None,
            None if overtaken && invalidations.judge(&meta.standing, &meta.subject) != Verdict::Alive => return None,
            None => {}
        }
        let terms = meta.freshness.terms(self.wanted.rule(), meta.status.as_u16())?;
        let resident = self.sidecar.clock.now().saturating_sub(meta.received);
        let only_coalescing = terms.fixed && terms.fresh_for.is_zero();
        if !terms.shareable {
            return Some(self.alone().await);
        } else if !(waited || only_coalescing || terms.staleness(resident).is_none()) {
            return None;
        }
        Some(Ok(self.answer_from(&shared, shared.content.open()?, true)))
    }

    fn answer_from(&self, shared: &Shared, body: crate::Body, collapsed: bool) -> Answer {
        let meta = shared.content.meta();
        let response = match &shared.content {
            Content::Whole(entry) => respond::stored(&self.wanted, entry, None),
            Content::Arriving { headers, .. } => respond::arriving(&self.wanted, meta, headers, body),
        };
        let condition = meta.condition(self.wanted.rule(), &self.sidecar.invalidations, meta.received).ok();
        let outcome = Outcome {
            served: if shared.revalidated { Served::Revalidated } else { Served::Miss },
            origin_status: Some(if shared.revalidated { StatusCode::NOT_MODIFIED } else { meta.status })
                .filter(|status| *status != response.status() || shared.revalidated),
            ttl: condition.map(|condition| condition.ttl()),
            stored: shared.stored && condition.is_some(),
            collapsed,
            ..self.lookup.outcome()
        };
        Answer { response, outcome }
    }

    /// The stale entry, if the origin has failed and the entry may stand in for it (RFC 5861 §4).
    fn stale_in_place_of(&self, status: StatusCode) -> Option<Answer> {
        let entry = self.lookup.stale().filter(|_| fill::is_failure(status))?;
        let condition =
            entry.meta.condition(self.wanted.rule(), &self.sidecar.invalidations, self.sidecar.clock.now()).ok()?;
        let asked = self.wanted.directives.stale_if_error.filter(|_| condition.terms.on_request && !condition.expired);
        let allowed = !is_refused_by_client(&self.wanted, entry, &condition)
            && condition.is_stale_within(condition.terms.on_error);
        (allowed || asked.is_some_and(|window| condition.is_stale_within(window))).then(|| {
            let outcome = Outcome::new(Served::Stale, Some(Forward::Stale), Some(Reason::StaleIfError));
            from_entry(&self.wanted, entry, &condition, Outcome { origin_status: Some(status), ..outcome })
        })
    }
}
