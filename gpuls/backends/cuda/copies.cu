// Up to sixteen copies in one launch. Each is given by two addresses and its length in words.

#define JOB(i) Index source##i, Index target##i, Index words##i
#define COPY(i) FOR_ENTRIES(j, words##i) ((unsigned*)target##i)[j] = ((const unsigned*)source##i)[j]

KERNEL copy_all(ROWS, JOB(0), JOB(1), JOB(2), JOB(3), JOB(4), JOB(5), JOB(6), JOB(7), JOB(8), JOB(9),
                JOB(10), JOB(11), JOB(12), JOB(13), JOB(14), JOB(15)) {
    COPY(0); COPY(1); COPY(2); COPY(3); COPY(4); COPY(5); COPY(6); COPY(7);
    COPY(8); COPY(9); COPY(10); COPY(11); COPY(12); COPY(13); COPY(14); COPY(15);
}
