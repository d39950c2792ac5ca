# From the project's root:
#   docker build -f deploy/Dockerfile --build-arg BASE=python:3.11-slim-bookworm@sha256:DIGEST .
# Python and the system's libraries come from that digest, and packages from requirements.lock.
ARG BASE

FROM ${BASE} AS build
ARG BASE
RUN echo "$BASE" | grep -Eq '@sha256:[0-9a-f]{64}$' \
    || { echo "Name BASE by its digest, as in NAME@sha256:DIGEST." >&2; exit 1; }
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 SOURCE_DATE_EPOCH=315532800
WORKDIR /source
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY src src
RUN pip install --only-binary :all: -c requirements.lock hatchling \
    && python -m hatchling build -t wheel \
    && python -m venv /opt/privacyguard \
    && /opt/privacyguard/bin/pip install --only-binary :all: -c requirements.lock \
        "$(echo dist/*.whl)[dp]"

FROM ${BASE}
COPY --from=build /opt/privacyguard /opt/privacyguard
ENV PATH=/opt/privacyguard/bin:$PATH PRIVACYGUARD_HOME=/run/privacyguard
# The sandbox needs libseccomp. Debian's images have it, and installing one would not be pinned.
RUN python -c "import pyseccomp" && privacyguard --help > /dev/null
ENTRYPOINT ["privacyguard"]
