NAME        written-scip
OBJSENSE
  MAX
ROWS
 N  Obj     
 L  top     
 G  low     
 E  sum     
COLUMNS
    MARK0000  'MARKER'                 'INTORG'
    a         Obj       3
    a         top       2
    a         low       1
    b         Obj       -1
    b         top       1
    b         sum       1
    MARK0001  'MARKER'                 'INTEND'
    c         Obj       0.25
    c         top       -1
    c         sum       1
    d         low       -1
    e         Obj       0.001
    e         sum       1
RHS
    RHS_V     top       9
    RHS_V     low       -3
    RHS_V     sum       4
BOUNDS
 LI BOUND     a         0
 BV BOUND     b       
 FR BOUND     c       
 MI BOUND     d       
 UP BOUND     d         -2
 LO BOUND     e         1.5
 UP BOUND     e         7
ENDATA
