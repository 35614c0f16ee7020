project(
  'sqlgp',
  'c',
  'cython',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

if meson.get_compiler('c').get_id() == 'msvc'
  error('The kernels use GNU vector extensions: build with Clang.')
endif
if host_machine.endian() != 'little'
  error('sqlgp needs a little-endian machine.')
endif

py = import('python').find_installation(pure: false)

skipped = ['_core', '__pycache__']
foreach folder : [
  '_api', '_covariance', '_data', '_diagnostics', '_fitting', '_grouping', '_likelihoods',
  '_mean', '_model', '_objective', '_parameters', '_predictor', '_problem', '_runtime', '_scoring',
  '_settings', '_solvers', '_solvers/in_time', '_support', 'reference',
]
  skipped += folder / '__pycache__'
endforeach
install_subdir(
  'src/sqlgp',
  install_dir: py.get_install_dir(),
  exclude_directories: skipped,
  exclude_files: ['_covariance/profiles.h', '_likelihoods/densities.h'],
  install_tag: 'python-runtime',
)
subdir('src/sqlgp/_core')
