//! A rule set made ready for requests: compiled, with its Secrets read and its origins connectable.

use std::{collections::BTreeMap, sync::Arc};

use http::{HeaderName, HeaderValue};
use larder_crds::SecretKeyRef;
use larder_rules::{
    Policy, config,
    origin::{Origin, OriginUrl, Trust},
};

use crate::{
    Home, Secrets, Settings,
    access::Users,
    tiers::redis,
    upstream::{Connector, Failure, Upstream},
};

pub struct Active {
    pub policy: Arc<Policy>,
    /// None until a rule set has arrived.
    pub version: Option<String>,
    /// `NAMESPACE:CACHE`.
    pub cache: String,
    /// Whose entries on disk and in Redis these are: the cache, and unless they are shared the revision.
    pub realm: String,
    pub disk: Option<config::Disk>,
    pub redis: Option<redis::Target>,
    /// In the order of the config's origins.
    pub targets: Vec<Result<Target, Failure>>,
    pub names: OwnHeaders,
    pub controls: Allowed,
    pub gate: Option<Gate>,
    pub problems: Vec<String>,
    pub secrets: Secrets,
    secret_values: BTreeMap<SecretKeyRef, Option<Vec<u8>>>,
}

/// Who may ask.
pub struct Gate {
    pub access: config::Access,
    pub users: Arc<Users>,
    list: Option<Vec<u8>>,
}

pub struct Target {
    pub upstream: Arc<Upstream>,
    /// None for the app, which is told the client's.
    pub host: Option<HeaderValue>,
    pub auth: Option<(HeaderName, HeaderValue)>,
    ca: Option<Vec<u8>>,
}

/// What clients may ask for.
pub struct Allowed {
    pub bypass: bool,
    pub debug: bool,
    pub no_cache: bool,
    /// Compared as hashes, which takes the same time whatever the guess.
    pub token: Option<blake3::Hash>,
}

/// Larder's own headers, under the configured prefix.
pub struct OwnHeaders {
    pub result: HeaderName,
    pub bypass: HeaderName,
    pub debug: HeaderName,
    pub token: HeaderName,
}

impl OwnHeaders {
    fn new(prefix: &str) -> Self {
        let result =
            HeaderName::try_from(format!("{prefix}-cache")).unwrap_or(HeaderName::from_static("x-larder-cache"));
        let named = |suffix| Self::below(&result, suffix);
        Self { bypass: named("bypass"), debug: named("debug"), token: named("token"), result }
    }

    pub fn below(result: &HeaderName, suffix: &str) -> HeaderName {
        HeaderName::try_from(format!("{result}-{suffix}")).unwrap_or_else(|_| result.clone())
    }
}

impl Active {
    /// Origins that have not changed keep the connections of `previous`.
    pub fn new(
        policy: Arc<Policy>,
        version: Option<String>,
        cache: String,
        secrets: Secrets,
        settings: &Settings,
        previous: Option<&Self>,
    ) -> Self {
        let config = &policy.config;
        let secret_values = read_secrets(&policy, &secrets);
        let mut problems = policy.problems.clone();
        let secret = |wanted: &SecretKeyRef| {
            let value = secret_values.get(wanted).cloned().flatten();
            let mend = settings.home.explain_missing_secret();
            value.ok_or_else(|| format!("the key {} of Secret {} is missing or empty; {mend}", wanted.key, wanted.name))
        };
        let targets = config.origins.iter().map(|origin| {
            let Some(url) = settings.mock.as_ref().or(origin.transport.url.as_ref()).or(settings.app.as_ref()) else {
                // A pod may have no port, and a config with other origins may need no app.
                if settings.home == Home::Standalone && config.origins.len() == 1 && version.is_some() {
                    problems.push(settings.home.explain_missing_app().into());
                }
                return Err(Failure::Unusable(settings.home.explain_missing_app().into()));
            };
            target(origin, url, settings, &secret, previous).map_err(|cause| {
                problems.push(format!("origin {}: {cause}", origin.name));
                Failure::Unusable(cause.into())
            })
        });
        let targets = targets.collect();
        let token = config.controls.token.as_ref().map(secret).transpose();
        let token = token.map_err(|cause| problems.push(format!("clientControls: {cause}")));
        let allowed = |control: Option<bool>| token.is_ok() && control.unwrap_or(settings.home == Home::Standalone);
        let controls = Allowed {
            bypass: allowed(config.controls.bypass),
            debug: allowed(config.controls.debug),
            no_cache: allowed(config.controls.no_cache),
            token: token.ok().flatten().map(|token| blake3::hash(&token)),
        };
        let redis = config.redis.as_ref().map(|redis| redis_target(redis, &secret)).transpose();
        let redis = redis.map_err(|cause| problems.push(format!("storage.redis: {cause}"))).ok().flatten();
        let has_own_folder = settings.home == Home::Standalone && settings.data_dir.is_some() && version.is_some();
        let disk = config.disk.clone().or_else(|| has_own_folder.then(config::Disk::default));
        let realm = format!("{cache}:{}", if config.share_across_revisions { "*" } else { &settings.revision });
        let access = config.access.clone().or(settings.users_file.as_ref().map(|_| config::Access::default()));
        let gate = access.map(|access| {
            let list = read_users(settings, access.users.as_ref(), &secret);
            // Passwords that have passed need no second check while the list is the same.
            let unchanged = previous
                .and_then(|old| old.gate.as_ref())
                .filter(|old| list.is_ok() && old.list.as_ref() == list.as_ref().ok());
            let parsed = list.as_ref().map_err(String::clone).and_then(|list| Users::parse(list));
            let users =
                parsed.map_err(|cause| problems.push(format!("access: {cause}; nobody is let in"))).unwrap_or_default();
            Gate { access, users: unchanged.map_or_else(|| Arc::new(users), |old| old.users.clone()), list: list.ok() }
        });
        let names = OwnHeaders::new(&config.header_prefix);
        Self {
            policy,
            version,
            cache,
            realm,
            disk,
            redis,
            targets,
            names,
            controls,
            gate,
            problems,
            secrets,
            secret_values,
        }
    }

    pub fn has_outdated_secrets(&self, settings: &Settings) -> bool {
        let users = settings.users_file.as_ref().zip(self.gate.as_ref());
        read_secrets(&self.policy, &self.secrets) != self.secret_values
            || users.is_some_and(|(file, gate)| std::fs::read(file).ok() != gate.list)
    }

    pub fn origin_named(&self, name: &str) -> Option<usize> {
        self.policy.config.origins.iter().position(|origin| &*origin.name == name)
    }

    pub fn cache_name(&self) -> &str {
        self.cache.split_once(':').map(|(_, name)| name).filter(|name| !name.is_empty()).unwrap_or("default")
    }
}

fn read_users(
    settings: &Settings,
    named: Option<&SecretKeyRef>,
    secret: &impl Fn(&SecretKeyRef) -> Result<Vec<u8>, String>,
) -> Result<Vec<u8>, String> {
    match &settings.users_file {
        Some(file) => std::fs::read(file).map_err(|cause| format!("cannot read {}: {cause}", file.display())),
        None => secret(named.ok_or("there are no users; set usersSecretKeyRef")?),
    }
}

fn read_secrets(policy: &Policy, secrets: &Secrets) -> BTreeMap<SecretKeyRef, Option<Vec<u8>>> {
    policy.config.secrets().into_iter().map(|secret| (secret.clone(), secrets.read(secret))).collect()
}

fn redis_target(
    settings: &config::Redis,
    secret: &impl Fn(&SecretKeyRef) -> Result<Vec<u8>, String>,
) -> Result<redis::Target, String> {
    let text = |wanted: Option<&SecretKeyRef>| {
        wanted.map(|wanted| Ok::<_, String>(String::from_utf8_lossy(&secret(wanted)?).into_owned())).transpose()
    };
    Ok(redis::Target {
        settings: settings.clone(),
        password: text(settings.password.as_ref())?,
        sentinel_password: text(settings.sentinel.as_ref().and_then(|sentinel| sentinel.password.as_ref()))?,
        ca: ca(&settings.trust, secret)?,
    })
}

fn ca(trust: &Trust, secret: &impl Fn(&SecretKeyRef) -> Result<Vec<u8>, String>) -> Result<Option<Vec<u8>>, String> {
    match trust {
        Trust::SystemRoots => Ok(None),
        Trust::Pem(pem) => Ok(Some(pem.clone().into_bytes())),
        Trust::Secret(wanted) => secret(wanted).map(Some),
    }
}

fn target(
    origin: &Origin,
    url: &OriginUrl,
    settings: &Settings,
    secret: &impl Fn(&SecretKeyRef) -> Result<Vec<u8>, String>,
    previous: Option<&Active>,
) -> Result<Target, String> {
    let real = settings.mock.is_none();
    let ca = if real { ca(&origin.transport.trust, secret)? } else { None };
    let auth = origin.auth.as_ref().filter(|_| real).map(|(name, wanted)| {
        let unfit = |_| format!("the key {} of Secret {} does not fit on a header line", wanted.key, wanted.name);
        let mut value = HeaderValue::from_bytes(&secret(wanted)?).map_err(unfit)?;
        value.set_sensitive(true);
        Ok::<_, String>((name.clone(), value))
    });
    let unchanged = previous.and_then(|previous| {
        let at = previous.policy.config.origins.iter().position(|old| old.name == origin.name)?;
        previous.targets[at].as_ref().ok().filter(|old| old.upstream.transport == origin.transport && old.ca == ca)
    });
    let upstream = match unchanged {
        Some(old) => old.upstream.clone(),
        None => {
            let connector = Connector::new(url.clone(), &origin.transport, ca.as_deref())?;
            Arc::new(Upstream::new(origin.transport.clone(), connector))
        }
    };
    let host = origin.transport.url.as_ref().and_then(|url| url.authority.as_str().parse().ok());
    Ok(Target { upstream, host, auth: auth.transpose()?, ca })
}
