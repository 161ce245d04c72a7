# Any Debian or Ubuntu whose python3 is 3.11 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS interpreter
# Debian drops a version from its mirrors when it patches it, so a pin would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*


FROM interpreter AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
RUN python3 -m venv /opt/lensq \
    && /opt/lensq/bin/pip install --no-cache-dir --constraint constraints.txt ".[cluster]"


FROM interpreter AS runtime
RUN useradd --uid 10001 --user-group --home-dir /data --shell /usr/sbin/nologin lensq \
    && install --directory --owner lensq --group lensq /data /var/cache/lensq
COPY --from=build /opt/lensq /opt/lensq
COPY --chmod=755 docker/healthcheck.py /usr/local/bin/healthcheck
ENV PATH=/opt/lensq/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/lensq \
    LENSQ_HTTP=127.0.0.1:8080
USER 10001:10001
WORKDIR /data
# Tests the installation, and leaves the kernels compiled so that a container starts quickly.
RUN lensq demo > /dev/null && python -c "from lensq.engine.model import warm_reranker; warm_reranker()"

EXPOSE 50051 8080 8090
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["healthcheck", "/healthz"]
ENTRYPOINT ["lensq"]
CMD ["serve"]
