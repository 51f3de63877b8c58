# docker build -t nonlocalx .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD":/work nonlocalx solve case.toml
ARG BASE=debian:trixie-slim

FROM ${BASE} AS system
# The forms are compiled at run time, so the compiler stays. The libraries are for gmsh and for off-screen OpenGL.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3 libpython3-dev gcc libc6-dev libgomp1 libglu1-mesa libgl1 libegl1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/* /usr/share/doc /usr/share/man /usr/share/locale \
        /usr/lib/python3*/config-*/*.a /usr/lib/*/lib?*san.so* /usr/lib/gcc/*/*/lib?*san.a \
        /usr/libexec/gcc/*/*/lto1 /usr/bin/*lto-dump*

FROM system AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv ca-certificates
COPY constraints.txt pyproject.toml README.md LICENSE /source/
COPY nonlocalx /source/nonlocalx
COPY cases /source/nonlocalx/cases
COPY forms /source/nonlocalx/forms
COPY meshes /source/nonlocalx/meshes
COPY operators /source/nonlocalx/operators
COPY solvers /source/nonlocalx/solvers
RUN python3 -m venv /opt/nonlocalx \
    && /opt/nonlocalx/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source \
    && /opt/nonlocalx/bin/pip uninstall --yes pip \
    && cd /opt/nonlocalx && rm -rf share/doc share/man \
    && cd lib/python3*/site-packages && find scipy matplotlib numba h5py -type d -name tests -prune -exec rm -rf {} + \
    && find vtkmodules llvmlite petsc4py slepc4py ../../libgmsh* -type f -name '*.so*' -exec strip --strip-unneeded {} +
# numba's cache holds for one kind of processor. So wherever x86-64-v3 runs, which is on nearly all since 2015, we
# compile for that. NUMBA_CPU_NAME=native compiles anew, for the processor at hand.
RUN printf '%s\n' '#!/bin/sh' \
        'has() { for flag; do grep -qsw "$flag" /proc/cpuinfo || return 1; done; }' \
        'if [ "$NUMBA_CPU_NAME" = native ]; then unset NUMBA_CPU_NAME' \
        'elif [ -z "$NUMBA_CPU_NAME" ] && has avx avx2 bmi1 bmi2 f16c fma abm movbe xsave; then' \
        '    export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=' \
        'fi' \
        'case $1 in mpirun | python | bash) exec "$@" ;; *) exec nonlocalx "$@" ;; esac' >/opt/nonlocalx/bin/entrypoint \
    && chmod +x /opt/nonlocalx/bin/entrypoint

FROM system
COPY --from=build /opt/nonlocalx /opt/nonlocalx
RUN mkdir -m 1777 /work /cache
# Any user id will do: nothing needs a home folder or an entry in /etc/passwd.
ENV PATH=/opt/nonlocalx/bin:$PATH HOME=/tmp XDG_CACHE_HOME=/cache NUMBA_CACHE_DIR=/cache/numba LANG=C.UTF-8
# Every `docker run --rm` is a first run, so the caches are filled here. They are read only if they can be written.
RUN mkdir /tmp/home && HOME=/tmp/home entrypoint python -m nonlocalx.cli.warming \
    && rm -rf /tmp/home && chmod -R a+rwX /cache
USER 1000:1000
WORKDIR /work
ENTRYPOINT ["entrypoint"]
CMD ["--help"]
