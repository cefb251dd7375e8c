"""Feeders that are drawn at random, with every kind of control that a plant can move."""

import numpy as np
from brute_force import shapes
from feeders import LINE


def hours(seed, days):
    """Return the load and the sun in each hour of some days."""
    rng, hour = np.random.default_rng(seed), np.arange(24 * days) % 24
    level, clear = np.repeat(rng.uniform(0.4, 1, (2, days)), 24, axis=1)
    load = level * (0.6 - 0.3 * np.cos((hour - 5) * np.pi / 12)) * rng.uniform(0.9, 1.1, len(hour))
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0) * clear * rng.uniform(0.8, 1, len(hour))
    return load, (sun / sun.max()).round(5)


def with_controls(seed, load, sun):
    rng = np.random.default_rng(seed)
    parts = [f"new circuit.c basekv=12.47 pu={rng.uniform(1, 1.04)} bus1=b0 r1=0.05 x1=0.3"]
    for n in range(1, 6):
        start = f"b{rng.integers(max(n - 2, 0), n)}"
        if rng.random() < (0.8 if n == 1 else 0.3):
            relay = (
                "ptratio=60 band=2 "
                + f"vreg={rng.uniform(120, 125)} r={rng.choice([0, 3])} delay={15 * n}"
            )
            for p in "123":
                parts += [
                    f"new transformer.r{n}{p} phases=1 buses=[{start}.{p} r{n}.{p}] kvs=[7.2 7.2]"
                    " kvas=[3000 3000] xhl=0.1",
                    f"new regcontrol.r{n}{p} transformer=r{n}{p} winding=2 {relay}",
                ]
            start = f"r{n}"
        parts += [
            f"new line.l{n} bus1={start} bus2=b{n} length={rng.uniform(1, 5)} {LINE}"
            f" normamps={rng.choice([150, 400])}",
            f"new load.d{n} bus1=b{n} kv=12.47 kw={rng.uniform(200, 900)} pf=0.9"
            f" model={rng.choice([1, 2, 5])}",
            f"new load.s{n} bus1=b{n}.{n % 3 + 1} phases=1 kv=7.2 kw={rng.uniform(0, 200)} pf=0.95",
        ]
        if rng.random() < 0.5:
            rule = rng.choice(
                [
                    f"type=voltage on={rng.uniform(118, 121)} off={rng.uniform(124.5, 126)}",
                    "type=kvar on=250 off=-200 voltoverride=yes vmin=112 vmax=126",
                    "type=current ctratio=1 on=40 off=22",
                ]
            )
            parts += [
                f"new capacitor.c{n} bus1=b{n} kv=12.47 kvar=300",
                f"new capcontrol.c{n} capacitor=c{n} element=line.l{n} ptratio=60 {rule}"
                f" delay={rng.choice([5, 100])}",
            ]
    parts.append(f"new line.spur bus1=b3.2 bus2=spur.2 phases=1 length=2 {LINE}")
    return "\n".join(parts) + shapes(load, sun, "b1", 12.47)
