# One image for the head, the workers and the command line.
# From the checkout: docker build -f docker/Dockerfile -t sossdp-ray:0.1.0 .
FROM python:3.12-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /src/
COPY sossdp_ray /src/sossdp_ray
RUN pip install --no-cache-dir /src "ray[default]==2.61.0" \
    && rm -r /src && useradd --create-home --uid 1000 ray

# The kernels go beside the package, where any user can read them, even if the root is read-only.
# Machines with the same kind of processor reuse them.
RUN sossdp compile

USER 1000
WORKDIR /home/ray
ENV HOME=/home/ray RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

# The file keeps a head from asking cloud metadata services who they are.
RUN echo '{}' > ray_bootstrap_config.yaml && chmod a+rx .

CMD ["sossdp", "--help"]
