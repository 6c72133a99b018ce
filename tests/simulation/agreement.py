"""The comparison of a simulation with a solve."""

import qjax


def assert_agrees(queue, left_out=()):
    sim, exact = qjax.simulate(queue, events=16_384, confidence=0.9999), queue.solve().measures
    assert set(exact) - set(sim.measures) == {"traffic_intensity", *left_out}
    for name, found in sim.measures.items():
        assert found.low <= exact[name] <= found.high, name
    assert sim.settled
    assert sim.mean_in_system.half_width <= 0.1 * sim.mean_in_system
