"""Training of the unrolled layer with Lightning. The public interface is `ucn-train`."""
