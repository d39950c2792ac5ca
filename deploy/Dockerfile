# From the project's root:
#   docker build -f deploy/Dockerfile --build-arg BASE=python:3.11-slim-bookworm@sha256:DIGEST .
# Python and the system's libraries come from that digest, and packages from libraries.lock, by hash.
ARG BASE

FROM ${BASE} AS build
ARG BASE
RUN echo "$BASE" | grep -Eq '@sha256:[0-9a-f]{64}$' \
    || { echo "Name BASE by its digest, as in NAME@sha256:DIGEST." >&2; exit 1; }
ENV SOURCE_DATE_EPOCH=315532800
WORKDIR /source
COPY pyproject.toml ./
COPY deploy/install.sh deploy/build_wheel.py deploy/libraries.lock deploy/
COPY src/privacyguard/trusted src/privacyguard/trusted
RUN sh deploy/install.sh /opt/privacyguard

FROM ${BASE}
COPY --from=build /opt/privacyguard /opt/privacyguard
ENV PATH=/opt/privacyguard/bin:$PATH
# The sandbox needs libseccomp. Debian's images have it, and installing one would not be pinned.
RUN python -c "import pyseccomp" && python -I -m privacyguard.trusted --help > /dev/null
ENTRYPOINT ["python", "-I", "-m", "privacyguard.trusted"]
