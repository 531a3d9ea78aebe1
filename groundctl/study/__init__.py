"""The paper's centralised algorithms, its evaluation and its figures."""
