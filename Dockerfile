# Any glibc image with Python 3.11, its venv module and CA certificates will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PATH=/opt/bids-fnorm/bin:$PATH
RUN python3 -m venv /opt/bids-fnorm

# ANTsPy has wheels for x86-64 only. Elsewhere, as on Apple Silicon, the image goes without the extra [raw].
COPY container/requirements.txt /source/container/
RUN if [ "$(uname -m)" = x86_64 ]; then \
        cp /source/container/requirements.txt /pins && echo raw,dask > /extras; \
    else \
        grep -v '^antspyx==' /source/container/requirements.txt > /pins && echo dask > /extras; \
    fi

# The two optional secrets let pip through a mirror or a proxy, and leave no trace in the image.
RUN --mount=type=secret,id=pip,target=/etc/pip.conf --mount=type=secret,id=certificates \
    pip install --no-deps --requirement /pins

# With no index, the install fails if the pins do not cover pyproject.toml.
COPY . /source/
RUN --mount=type=secret,id=pip,target=/etc/pip.conf --mount=type=secret,id=certificates \
    pip wheel --no-deps --wheel-dir /wheel /source \
    && pip install --no-index --find-links /wheel "bids-fnorm[$(cat /extras)]" \
    && pip check

ARG TEMPLATEFLOW=download
RUN mkdir /opt/templateflow \
    && case "$TEMPLATEFLOW" in \
        download) TEMPLATEFLOW_HOME=/opt/templateflow python /source/container/fetch_templates.py ;; \
        skip) ;; \
        *) echo "TEMPLATEFLOW must be download or skip." >&2; exit 1 ;; \
    esac \
    && chmod -R a+rX /opt/templateflow /opt/bids-fnorm

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="bids-fnorm" \
      org.opencontainers.image.description="Functional normalization of fMRI by brain networks" \
      org.opencontainers.image.licenses="MIT"
COPY --from=build /opt/ /opt/
# Apptainer mounts the user's home, whose Python packages must not shadow these.
ENV PATH=/opt/bids-fnorm/bin:$PATH TEMPLATEFLOW_HOME=/opt/templateflow PYTHONNOUSERSITE=1 LANG=C.UTF-8
ENTRYPOINT ["bids-fnorm"]
