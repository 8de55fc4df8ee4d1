"""One control area as a process. Its public interface is the `tieline-node` command and the messages in proto/."""
