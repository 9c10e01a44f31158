"""The paper's general algorithm, whose program updates aggregators in place."""
