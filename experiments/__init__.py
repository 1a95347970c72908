"""Studies and benchmarks. They use the public interface alone."""
