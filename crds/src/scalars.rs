//! Strings with a syntax. They stay text here, so that the compiler can name the field that is wrong.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::limits;

const DURATION: &str = "([0-9]+(ms|s|m|h|d|w|y))+";

macro_rules! text_type {
    ($(#[$doc:meta])* $name:ident, $max_length:expr, $rule:expr, $message:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub String);

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                Self(text.to_owned())
            }
        }

        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({
                    "type": "string",
                    "maxLength": $max_length,
                    "x-kubernetes-validations": [{ "rule": $rule, "message": $message }],
                })
            }
        }
    };
}

text_type!(
    /// Such as `500ms`, `30s` or `1h30m`.
    Duration,
    32,
    format!("self.matches('^{DURATION}$')"),
    "must be a duration such as 500ms, 30s, 1h30m, 1d or 1y"
);

text_type!(
    /// A duration or the name of a policy.
    Ttl,
    32,
    format!("self.matches('^({DURATION}|origin|forever|bypass|origin_expires|never|no_cache)$')"),
    "must be a duration such as 30s or 6h, or one of origin, forever and bypass"
);

text_type!(
    /// A regular expression. Using a bad one fails the CEL rule with the parser's own words.
    PathPattern,
    limits::TEXT_LENGTH,
    "''.find(self) == ''",
    "must be a regular expression without look-around or back-references"
);

text_type!(
    /// The name of a cache or an origin.
    Name,
    limits::NAME_LENGTH,
    "self.matches('^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')",
    "must be letters, digits, '-', '_' and '.', with a letter or digit at each end"
);

text_type!(
    /// The name of an HTTP header.
    HeaderName,
    limits::TAG_LENGTH,
    "self.matches('^[-!#$%&*+.^_`|~0-9A-Za-z]+$')",
    "must be the name of an HTTP header"
);

text_type!(
    /// A URL's path, or the start of one.
    Path,
    limits::URL_LENGTH,
    "self.startsWith('/')",
    "must start with /"
);

text_type!(
    /// Where a Redis or Valkey server is.
    RedisUrl,
    limits::URL_LENGTH,
    "self.matches('^rediss?://[^/?# ]+(/[0-9]*)?$')",
    "must be redis://HOST:PORT or rediss://HOST:PORT, with an optional /DATABASE"
);

/// A field that takes a number or a string, as ports and quantities do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a whole number or a string")]
pub enum NumberOrText {
    Number(i64),
    Text(String),
}

impl std::fmt::Display for NumberOrText {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl JsonSchema for NumberOrText {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "NumberOrText".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "x-kubernetes-int-or-string": true })
    }
}

/// A Kubernetes quantity, such as `64Mi` or `100m`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(inline, extend("pattern" = r"^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|m|k|M|G|T|[eE][0-9]+)?$"))]
pub struct Quantity(pub NumberOrText);

/// One key of a Secret in the resource's namespace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
pub struct SecretKeyRef {
    /// The Secret's name.
    #[schemars(length(max = 253), regex(pattern = r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$"))]
    pub name: String,
    /// The key within the Secret.
    #[schemars(length(max = 253), regex(pattern = r"^\.?[-_a-zA-Z0-9][-._a-zA-Z0-9]*$"))]
    pub key: String,
}
