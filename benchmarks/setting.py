"""What an experiment is given: the data, its sizes, and a network."""

import time
from contextlib import ExitStack, contextmanager

import privacyguard as pg
from harness.anvil import anvil


class Setting(ExitStack):
    """`steps` has the time at which a client last began each step, by the step's first word."""

    def __init__(self, adult, quick):
        super().__init__()
        self.adult, self.quick, self.steps = adult, quick, {}
        self._network = None

    def size(self, full, toy):
        return toy if self.quick else full

    @contextmanager
    def devnet(self):
        """A fresh one on anvil. Quick runs share one, since starting it would outlast them."""
        if self._network is None:
            url = self.enter_context(anvil())
            self._network = self.enter_context(pg.devnet(rpc=url, progress=self._note))
        yield self._network
        if not self.quick:
            self.close()
            self._network = None

    def _note(self, step):
        self.steps[step.split()[0]] = time.perf_counter()
