# One image for the scheduler, the workers and the job. From the root of a clone:
#   docker build -f deploy/Dockerfile -t daskrecon:0.1.0 .
ARG PYTHON=3.11

# Compiled code is cached for one CPU model. Naming a baseline makes it valid on every node.
FROM python:${PYTHON}-slim AS base-amd64
ENV NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=""

FROM python:${PYTHON}-slim AS base-arm64
ENV NUMBA_CPU_NAME=generic

FROM base-${TARGETARCH}
ARG EXTRAS=s3,dashboard,gateway
COPY pyproject.toml README.md /opt/source/
COPY daskrecon /opt/source/daskrecon
RUN python -m venv /opt/daskrecon \
    && /opt/daskrecon/bin/pip install --no-cache-dir "/opt/source[${EXTRAS}]"

ENV PATH=/opt/daskrecon/bin:${PATH} NUMBA_CACHE_DIR=/opt/kernels
# The image may run under any user id, and with a read-only root file system.
RUN daskrecon compile && chmod -R a+rwX /opt/kernels

ENV USER=daskrecon HOME=/tmp
USER 1000:1000
WORKDIR /data
CMD ["daskrecon", "--help"]
