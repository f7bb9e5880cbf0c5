*SENSE:Maximize
NAME          model
ROWS
 N  OBJ
 L  top
 G  low
 E  sum
COLUMNS
    MARK      'MARKER'                 'INTORG'
    a         top        2.000000000000e+00
    a         low        1.000000000000e+00
    a         OBJ        3.000000000000e+00
    MARK      'MARKER'                 'INTEND'
    MARK      'MARKER'                 'INTORG'
    b         top        1.000000000000e+00
    b         sum        1.000000000000e+00
    b         OBJ       -1.000000000000e+00
    MARK      'MARKER'                 'INTEND'
    c         top       -1.000000000000e+00
    c         sum        1.000000000000e+00
    c         OBJ        2.500000000000e-01
    d         low       -1.000000000000e+00
    e         sum        1.000000000000e+00
    e         OBJ        1.000000000000e-03
RHS
    RHS       top        9.000000000000e+00
    RHS       low       -3.000000000000e+00
    RHS       sum        4.000000000000e+00
BOUNDS
 LO BND       a          0.000000000000e+00
 BV BND       b       
 FR BND       c       
 MI BND       d       
 UP BND       d         -2.000000000000e+00
 LO BND       e          1.500000000000e+00
 UP BND       e          7.000000000000e+00
ENDATA
