"""Running areas in containers: what each container is given, and that as Compose or Kubernetes files."""
