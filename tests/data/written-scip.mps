* SCIP STATISTICS
*   Problem name     : model
*   Variables        : 5 (1 binary, 1 integer, 0 implicit integer, 3 continuous)
*   Constraints      : 3
NAME          model
OBJSENSE
  MAX
ROWS
 N  Obj 
 L  top 
 G  low 
 E  sum 
COLUMNS
    INTSTART  'MARKER'                            'INTORG'                           
    a         top                              2  Obj                              3 
    a         low                              1 
    b         Obj                             -1  top                              1 
    b         sum                              1 
    INTEND    'MARKER'                            'INTEND'                           
    c         Obj                           0.25  top                             -1 
    c         sum                              1 
    d         low                             -1  Obj                              0 
    e         Obj                          0.001  sum                              1 
RHS
    RHS       top                              9  low                             -3 
    RHS       sum                              4 
BOUNDS
 BV Bound     b                                  
 PL Bound     a                                  
 FR Bound     c                                  
 MI Bound     d                                  
 UP Bound     d                               -2 
 LO Bound     e                              1.5 
 UP Bound     e                                7 
ENDATA