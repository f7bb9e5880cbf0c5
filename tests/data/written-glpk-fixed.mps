* Problem:    model
* Class:      MIP
* Rows:       3
* Columns:    5 (2 integer, 1 binary)
* Non-zeros:  8
* Format:     Fixed MPS
*
NAME          model
ROWS
 N  R0000000
 L  top
 G  low
 E  sum
COLUMNS
    M0000001  'MARKER'                 'INTORG'
    a         R0000000             3   top                  2
    a         low                  1
    b         R0000000            -1   top                  1
    b         sum                  1
    M0000002  'MARKER'                 'INTEND'
    c         R0000000          0.25   top                 -1
    c         sum                  1
    d         low                 -1
    e         R0000000  1.0000000E-3   sum                  1
RHS
    RHS1      top                  9   low                 -3
    RHS1      sum                  4
BOUNDS
 PL BND1      a       
 UP BND1      b                    1
 FR BND1      c       
 MI BND1      d       
 UP BND1      d                   -2
 LO BND1      e                  1.5
 UP BND1      e                    7
ENDATA
