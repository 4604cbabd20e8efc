FROM python:3.11-slim-bookworm

ENV PATH=/opt/topsketch/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/topsketch \
    TOPSKETCH_DATA_DIR=/var/lib/topsketch \
    TOPSKETCH_HOST=0.0.0.0 \
    TOPSKETCH_PORT=8000

COPY pyproject.toml constraints.txt README.md LICENSE topsketch.py /usr/src/topsketch/
COPY sketch /usr/src/topsketch/sketch
COPY app /usr/src/topsketch/app

# The versions are pinned by the constraints file.
# hadolint ignore=DL3013
RUN python3 -m venv /opt/topsketch \
    && /opt/topsketch/bin/pip install --quiet --no-cache-dir \
        -c /usr/src/topsketch/constraints.txt /usr/src/topsketch \
    && install -d -o 10001 -g 10001 /var/cache/topsketch /var/lib/topsketch

USER 10001:10001
WORKDIR /var/lib/topsketch

# Machine code is kept by CPU model. The cache is the user's, so another CPU can add its own.
RUN topsketch warm

VOLUME /var/lib/topsketch
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s \
    CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['TOPSKETCH_PORT'])); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]

ENTRYPOINT ["topsketch"]
CMD ["serve"]
