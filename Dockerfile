# One image for an area's node, the collector and the simulator. docs/how-to/deployment.md describes it.
ARG BASE=python:3.11-slim-bookworm
# An image whose /wheels holds every dependency, for a build with no network. scripts/gather-wheels makes one.
ARG WHEELS=no-wheels

FROM ${BASE} AS no-wheels
RUN mkdir /wheels

FROM ${WHEELS} AS wheels

# A stage of its own, so that an edit to pyproject.toml that changes no requirement installs nothing again.
FROM ${BASE} AS requirements
COPY pyproject.toml scripts/image/requirements.py ./
RUN python3 requirements.py run >run.txt && python3 requirements.py build >build.txt

FROM ${BASE} AS dependencies
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
COPY --from=wheels /wheels /wheels
COPY --from=requirements /run.txt /build.txt /
COPY constraints.txt /
RUN if [ -n "$(ls /wheels)" ]; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels; fi \
    && python3 -m venv /opt/builder && python3 -m venv --without-pip /opt/tieline \
    && /opt/builder/bin/pip install --quiet -c constraints.txt -r build.txt \
    && /opt/builder/bin/pip --python /opt/tieline/bin/python install --quiet --no-compile -c constraints.txt -r run.txt \
    && find /opt/tieline/lib/*/site-packages/scipy /opt/tieline/lib/*/site-packages/numba -name tests -prune -exec rm -r {} + \
    && /opt/tieline/bin/python -m compileall -qq -j0 /opt/tieline/lib

FROM dependencies AS package
COPY . /source
RUN /opt/builder/bin/pip wheel --quiet --no-deps --no-build-isolation --wheel-dir /dist /source \
    && /opt/builder/bin/pip --python /opt/tieline/bin/python install --quiet --no-deps --prefix /package /dist/*.whl

FROM ${BASE} AS runtime
LABEL org.opencontainers.image.title="Tieline" org.opencontainers.image.licenses="MIT"
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/tieline --shell /usr/sbin/nologin tieline \
    && install -d -o tieline -g tieline /var/lib/tieline \
    && ln -s /opt/tieline/launch /usr/local/bin/tieline && ln -s /opt/tieline/launch /usr/local/bin/tieline-node
# Numba would compile for the building machine's processor, and again on any other.
ARG CPU=generic
# RES_OPTIONS: a neighbour that comes back is found only after the last look-up for it has given up.
ENV NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/dev/shm/tieline-kernels \
    TIELINE_STORE=/var/lib/tieline/store.sqlite TIELINE_HTTP=127.0.0.1:8080 RES_OPTIONS="timeout:2 attempts:1"
USER 10001:10001
WORKDIR /var/lib/tieline
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["/opt/tieline/healthy"]
CMD ["tieline-node", "run", "/etc/tieline/bundle"]
COPY scripts/image/launch scripts/image/healthy /opt/tieline/
COPY --from=dependencies /opt/tieline /opt/tieline

# Only a change to the core or the node compiles again. Numba files kernels under their source's path, so that is the final one.
FROM runtime AS kernels
USER 0
COPY core/tieline /packages/tieline
COPY node/tieline_node /packages/tieline_node
RUN mv /packages/* /opt/tieline/lib/*/site-packages/ \
    && NUMBA_CACHE_DIR=/kernels /opt/tieline/bin/python -m tieline_node compile \
    && chmod -R a+rX /kernels

FROM runtime
COPY --from=kernels /kernels /opt/tieline/kernels
COPY --from=package /package /opt/tieline
