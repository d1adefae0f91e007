# Any base with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY requirements.lock ./
RUN python3 -m venv /opt/flipqc \
    && /opt/flipqc/bin/pip install --no-deps --no-compile -r requirements.lock
COPY . ./
# Bytecode is built now, since a read-only root could not store it.
# With -I the commands ignore the PYTHONPATH and user packages that Apptainer passes in from the host.
RUN /opt/flipqc/bin/pip install --no-deps --no-compile . \
    && /opt/flipqc/bin/pip check \
    && /opt/flipqc/bin/pip uninstall -y -q pip setuptools \
    && find /opt/flipqc/lib -type d -name tests -prune -exec rm -r {} + \
    && find /opt/flipqc/lib -type f \( -name '*.c' -o -name '*.h' -o -name '*.js.map' \) -delete \
    && /opt/flipqc/bin/python -m compileall -q --invalidation-mode unchecked-hash /opt/flipqc/lib \
    && sed -i '1s/$/ -I/' /opt/flipqc/bin/bids-flipqc /opt/flipqc/bin/flipqc /opt/flipqc/bin/dask

FROM ${BASE_IMAGE} AS system
RUN rm -rf /var/cache/apt/* /var/lib/apt/lists/* /usr/share/locale/* /usr/share/man/*

# The files are copied into an empty image, because those deleted above would still take up space
# in the base image's layers.
FROM scratch
# hadolint ignore=DL3067
COPY --from=system / /
COPY --from=build /opt/flipqc /opt/flipqc
ARG VERSION
ARG REVISION
ARG SOURCE
LABEL org.opencontainers.image.title="bids_flipqc" \
      org.opencontainers.image.description="A BIDS App that finds left-right flips and temporal faults in MRI datasets" \
      org.opencontainers.image.licenses="MIT AND CC-BY-SA-3.0" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}" \
      org.opencontainers.image.source="${SOURCE}"
# MPLCONFIGDIR keeps the image's font list out of a home folder that is mounted from the host.
ENV PATH=/opt/flipqc/bin:/usr/local/bin:/usr/bin:/bin \
    MPLCONFIGDIR=/opt/flipqc/share/matplotlib \
    LANG=C.UTF-8
USER 1000:1000
ENTRYPOINT ["bids-flipqc"]
