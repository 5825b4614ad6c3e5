use tokio::time::Instant;

/// The earliest of the times at which something wants another look.
#[derive(Clone, Copy, Debug, Default)]
pub struct Alarm(Option<Instant>);

impl Alarm {
    pub fn set(&mut self, time: Instant) {
        self.0 = Some(self.0.map_or(time, |earlier| earlier.min(time)));
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|time| self.set(time));
    }

    /// Whether `time` has come. If not, it is set.
    pub fn has_passed(&mut self, time: Instant) -> bool {
        let passed = time <= Instant::now();
        if !passed {
            self.set(time);
        }
        passed
    }

    pub fn time(self) -> Option<Instant> {
        self.0
    }

    pub fn take_if_due(&mut self) -> bool {
        self.0.take_if(|time| *time <= Instant::now()).is_some()
    }
}
