project(
  'sqlgp',
  'c',
  'cython',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

if meson.get_compiler('c').get_id() == 'msvc'
  error('The kernels use GNU vector extensions: build with GCC (MinGW-w64) or Clang.')
endif
if host_machine.endian() != 'little'
  error('sqlgp needs a little-endian machine.')
endif

py = import('python').find_installation(pure: false)

install_subdir(
  'src/sqlgp',
  install_dir: py.get_install_dir(),
  exclude_directories: [
    '_core',
    '__pycache__',
    '_covariance/__pycache__',
    '_diagnostics/__pycache__',
    '_families/__pycache__',
    '_fitting/__pycache__',
    '_solvers/__pycache__',
  ],
  install_tag: 'python-runtime',
)
subdir('src/sqlgp/_core')
