"""A devnet of whichever release is on the path. Each line of input is a call, in JSON."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pyarrow.parquet as pq

import privacyguard as pg


def serve(network, folder):
    terms = {"name": "Adult", "price": "0.0005 ETH", "consumers": "anyone", "expires": "2099-12-31"}
    policy = pg.Policy(schema=f"{folder}/schema.json", operation={"program": "aggregate"}, **terms)
    offer, lab = network.owner("publisher").open(policy).offer, network.consumer("lab")

    keystore = (getattr(network, "_connection", None) or network._session).keystore

    def join(seed):
        keystore.create(name := f"owner-{seed}", funded=False)
        network.owner(name).join(offer, pq.read_table(f"{folder}/{seed}.parquet"))

    for seeds, params in map(json.loads, sys.stdin):
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(join, seeds))
        start = time.perf_counter()
        rows = sum(group["count"] for group in lab.run(offer, params).json["groups"])
        print(json.dumps([time.perf_counter() - start, rows]), flush=True)


if __name__ == "__main__":
    with pg.devnet(rpc=sys.argv[1]) as devnet:
        serve(devnet, sys.argv[2])
