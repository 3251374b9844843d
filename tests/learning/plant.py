"""Made-up machines that feed the real daemon loop and the real learner."""

import numpy as np

from bench.learning.service import Service

START = 1_700_000_000.0


class Machine:
    def __init__(self, name="pump", channels=("flow", "pressure"), period=60, level=0.0, size=1.0, cycle=20.0):
        self.name, self.channels, self.period = name, channels, period
        self.level, self.size, self.cycle, self.row = level, size, cycle, 0
        self._rng = np.random.default_rng(list(name.encode()))

    def rows(self, count, noise=0.05):
        rows = self.row + np.arange(count)
        self.row += count
        wave = np.sin(2 * np.pi * rows[:, None] / self.cycle + np.arange(len(self.channels)))
        return START + self.period * rows, self.level + self.size * (wave + noise * self._rng.normal(size=wave.shape))


class Plant(Service):
    def __init__(self, **sections):
        super().__init__(START, **sections)

    def feed(self, machine, count, noise=0.05):
        self.send(machine.name, machine.channels, *machine.rows(count, noise))

    def run(self, machines, count, step=100, noise=0.05):
        for start in range(0, count, step):
            for machine in machines:
                self.feed(machine, min(step, count - start), noise)
            self.turn()
        self.score()

    def story(self, stream=None):
        return [
            each["resolution"] or each["status"] for each in self.events("alarms") if stream in (None, each["stream"])
        ]

    def model_of(self, stream):
        return [each["model"] for each in self.events("scores") if each["stream"] == stream][-1]

    def verdicts(self):
        return [(each.reason, each.accepted) for each in self.candidates()]
