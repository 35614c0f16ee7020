# No -march=native and no -ffast-math: a wheel must run anywhere and leave the caller's
# floating-point mode alone. kernels.c is built once for each instruction set instead.
instruction_sets = {'baseline': []}
dispatch_args = []
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx512f', '-mfma']}
  dispatch_args += '-DSQ_X86_BUILDS'
endif

builds = []
foreach name, flags : instruction_sets
  builds += static_library(
    'kernels_' + name,
    'kernels.c',
    c_args: flags + ['-ffp-contract=fast', '-DSQ_TABLE=sq_kernels_' + name],
    include_directories: '../_covariance',  # for profiles.h
    gnu_symbol_visibility: 'hidden',
  )
endforeach

modules = {
  'distributions': [],
  'kernels': ['dispatch.c', 'tiling.c'],
  'linalg': [],
  'neighbors': ['kdtree.c'],
  'quadrature': [],
  'rows': [],
  'series': [],
  'shapes': [],
  'sparse': [],
  'steps': [],
}
foreach name, sources : modules
  py.extension_module(
    name,
    [name + '.pyx'] + sources,
    # Without contraction, every platform breaks ties between distances the same way.
    c_args: dispatch_args + ['-ffp-contract=off'],
    cython_args: [
      '-Xboundscheck=False',
      '-Xwraparound=False',
      '-Xcdivision=True',
      '-Xinitializedcheck=False',
      '--module-name=sqlgp._core.' + name,
    ],
    include_directories: '../_likelihoods',  # for densities.h
    link_with: name == 'kernels' ? builds : [],
    limited_api: '3.11',
    subdir: 'sqlgp/_core',
    install: true,
  )
  py.install_sources(name + '.pyi', subdir: 'sqlgp/_core')
endforeach
py.install_sources('__init__.py', subdir: 'sqlgp/_core')
