"""LinDistFlow, its AC correction and the branch-flow cones."""
