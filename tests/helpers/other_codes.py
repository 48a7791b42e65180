"""Small files of LAMMPS, pw.x and CP2K that use much of each format."""

LAMMPS_DATA = """\
LAMMPS data file via write_data, version 2 Aug 2023, timestep = 10, units = real

3 atoms
2 atom types
1 bonds
1 bond types

-1.0 5.0 xlo xhi
1.0 8.0 ylo yhi
0.0 8.0 zlo zhi
1.0 -2.0 0.5 xy xz yz

Masses

1 32.06
2 2.014 # HS

Atoms # full

7 1 2 0.25 1.5 3.0 2.0 0 0 0
2 1 1 -0.5 0.5 2.0 2.0 0 0 0
9 1 2 0.25 5.5 3.0 2.0 -1 0 0

Velocities

9 0.0 0.0 0.003
2 0.001 0.0 0.0
7 0.0 0.002 0.0

Bonds

1 1 2 7
"""

LAMMPS_DUMP = """\
ITEM: UNITS
metal
ITEM: TIMESTEP
10
ITEM: NUMBER OF ATOMS
3
ITEM: BOX BOUNDS xy xz yz pp pp pp
-3.0 6.0 1.0
1.0 8.5 -2.0
0.0 8.0 0.5
ITEM: ATOMS id type mass q x y z ix iy iz vx vy vz
7 2 2.014 0.25 1.5 3.0 2.0 0 0 0 0.0 2.0 0.0
2 1 32.06 -0.5 0.5 2.0 2.0 0 0 0 1.0 0.0 0.0
9 2 2.014 0.25 5.5 3.0 2.0 -1 0 0 0.0 0.0 3.0
"""

PWX = """\
&CONTROL
  calculation = 'md', outdir = './out!/' ! a slash and a mark within quotes
/
&SYSTEM
  ibrav = 0, nat = 3 ntyp = 2
  A = 2.0, ecutwfc = 3.0d1
  tot_charge = 1, nspin = 2, tot_magnetization = 1
/
&IONS ion_velocities = "from_input" /
ATOMIC_SPECIES
S1 32.06 S.pbe.UPF
HS 2.014 h_pbe_v1.uspp.UPF
CELL_PARAMETERS {alat}
3.0 0.0 0.0
0.5 3.5 0.0
-1.0 0.25 4.0
ATOMIC_POSITIONS (angstrom)
S1 1.5 1.0 2.0 0 0 0
# the hydrogens
HS 2.5 2.0 2.0 1 0 1
HS 1/2 2.0 (1+1)^2/2
ATOMIC_VELOCITIES {a.u}
S1 0.0 0.0 0.0
HS 0.0 0.0 1.0d-3
HS 0.0 0.0 -1.0d-3
K_POINTS gamma
"""

CP2K = """\
@SET HEIGHT 0.2
&GLOBAL
  RUN_TYPE MD
&END GLOBAL
&MOTION
  &CONSTRAINT
    &FIXED_ATOMS
      LIST 1
    &END
    &FIXED_ATOMS
      COMPONENTS_TO_FIX Y
      LIST 1..2
    &END
  &END
&END MOTION
&FORCE_EVAL
  &DFT
    CHARGE 1
    MULTIPLICITY 2
  &END DFT
  &SUBSYS
    &CELL
      A 6.0 0.0 0.0
      B [pm] 100.0 700.0 0.0
      C -2.0 0.5 8.0  ! angstrom
    &END CELL
    &COORD
      UNIT nm
      S1 0.15 0.1 ${HEIGHT}
      HS 0.25 0.2 $HEIGHT
      HS 0.05 0.2 1/5
    &END COORD
    &KIND HS
      ELEMENT H
      MASS 2.014
    &END KIND
    &VELOCITY
      0.0 0.0 0.0
      0.0 0.0 5.0E-4
      0.0 0.0 -5.0E-4
    &END VELOCITY
  &END SUBSYS
&END FORCE_EVAL
"""

PAIR_TABLE = """\
step,energy (eV),force (Ha/bohr),distance (A),note
1,40.5,3.25,0.15,first
2,5.25,1.5,0.35,"two, words"
3,0.75,0.5,0.55,last
"""
