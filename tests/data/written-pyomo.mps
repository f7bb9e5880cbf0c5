* Source:     Pyomo MPS Writer
* Format:     Free MPS
*
NAME unknown
OBJSENSE
 MAX
ROWS
 N  obj
 L  c_u_top_
 G  c_l_low_
 E  c_e_sum_
COLUMNS
     a obj 3
     a c_u_top_ 2
     a c_l_low_ 1
     b obj -1
     b c_u_top_ 1
     b c_e_sum_ 1
     c obj 0.25
     c c_u_top_ -1
     c c_e_sum_ 1
     d c_l_low_ -1
     e obj 0.001
     e c_e_sum_ 1
RHS
     RHS c_u_top_ 9
     RHS c_l_low_ -3
     RHS c_e_sum_ 4
BOUNDS
 LI BOUND a 0
 UI BOUND a 10E20
 LI BOUND b 0
 UI BOUND b 1
 FR BOUND c
 MI BOUND d
 UP BOUND d -2
 LO BOUND e 1.5
 UP BOUND e 7
ENDATA
