# From the repository's root: docker build -f deploy/Dockerfile -t lkis-stream .
FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/lkis-stream
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY lkis_stream lkis_stream
RUN /opt/lkis-stream/bin/pip install --no-cache-dir ".[avro,fast,msk,protobuf]"
COPY deploy/entrypoint.sh deploy/fill_cache.py /opt/lkis-stream/bin/
RUN COMPILED_LOOPS="" NUMBA_CACHE_DIR=/opt/lkis-stream/compiled \
    sh /opt/lkis-stream/bin/entrypoint.sh /opt/lkis-stream/bin/python /opt/lkis-stream/bin/fill_cache.py \
    && chmod -R a+rX /opt/lkis-stream/compiled

FROM python:3.11-slim-bookworm AS base
ENV PATH=/opt/lkis-stream/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    COMPILED_LOOPS=/opt/lkis-stream/compiled \
    NUMBA_CACHE_DIR=/tmp/numba
RUN useradd --uid 10001 --user-group --no-create-home lkis && install -d -o lkis -g lkis /data
WORKDIR /data
ENTRYPOINT ["sh", "/opt/lkis-stream/bin/entrypoint.sh", "lkis-stream"]

# --target trainer adds the CPU build of torch, for the paper preset, and what `demo` needs.
FROM build AS build-trainer
RUN /opt/lkis-stream/bin/pip install --no-cache-dir --index-url https://download.pytorch.org/whl/cpu "torch>=2.4" \
    && /opt/lkis-stream/bin/pip install --no-cache-dir ".[demo]"

FROM base AS trainer
COPY --from=build-trainer /opt/lkis-stream /opt/lkis-stream
ENV HOME=/tmp
USER 10001:10001

# The default target: everything that needs no torch.
FROM base AS daemon
COPY --from=build /opt/lkis-stream /opt/lkis-stream
# A default, so that a config file can still choose another address.
ENV LKIS_DEFAULT__METRICS__HOST=0.0.0.0
USER 10001:10001
EXPOSE 9464 9465
HEALTHCHECK --start-period=300s \
    CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/healthz', timeout=5)"]
CMD ["serve"]
