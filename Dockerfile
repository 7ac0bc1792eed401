FROM python:3.11.13-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/voltroom && /opt/voltroom/bin/pip install --no-cache-dir /source

FROM python:3.11.13-slim-bookworm
RUN useradd --create-home --uid 10001 voltroom && install -d -o voltroom -g voltroom /data
COPY --from=build /opt/voltroom /opt/voltroom
# numba caches beside the installed code unless told otherwise, and this user cannot write there.
ENV PATH=/opt/voltroom/bin:$PATH NUMBA_CACHE_DIR=/home/voltroom/numba PYTHONUNBUFFERED=1
USER voltroom
WORKDIR /home/voltroom
# On another kind of processor, a container compiles again when it first starts.
RUN python -m voltroom.warm_up
ENTRYPOINT ["voltroom"]
CMD ["--help"]
