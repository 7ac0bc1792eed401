/* A voltage controller in C, with no library. It commands every SunSpec inverter on a Modbus port.
 *
 *   cc -o controller examples/controller.c
 *   voltroom test --command "./controller {modbus_port}"
 *
 * One integrator serves the fleet, so a plant whose link or sensor fails is covered by the others.
 * As the highest terminal voltage rises, the plants first absorb reactive power and then curtail.
 * As the lowest one falls, they inject.
 */
#define _POSIX_C_SOURCE 200809L
#include <arpa/inet.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define HIGH_PU 1.044 /* the voltages to keep between: a margin inside 0.95 to 1.05 */
#define LOW_PU 0.965
#define GAIN 5.0     /* effort per pu of error and per second. Much more hunts on slow inverters */
#define RELEASE 0.3  /* the same inside the limits: slow, since a cloud soon passes */
#define Q_SHARE 0.44 /* the most reactive power, as a share of the VA rating */

/* Voltroom's own unit gives the step, and takes the answer that lockstep waits for. */
enum { FEEDER = 247, STEP = 40072, ACK = 40074, STEP_S = 40082, PLANTS = 40097 };
/* Points of the SunSpec models 701, 702 and 704, counted from each model's id. */
enum { LLV = 15, V_SF_701 = 114, V_NOM = 38, V_SF_702 = 49 };
enum { LIMIT_ENA = 14, VAR_ENA = 35, VAR_PCT = 42, LIMIT_SF = 54, VAR_PCT_SF = 58, OF_VA_MAX = 3 };

static int server;

static void fail(const char *why, int unit, int address) {
    fprintf(stderr, "%s: unit %d, register %d\n", why, unit, address);
    exit(1);
}

/* Send one Modbus TCP request: function 3 reads `count` registers, and 16 writes them. */
static void request(int function, int unit, int address, int count, uint16_t *values) {
    int size = function == 3 ? 12 : 13 + 2 * count;
    uint8_t frame[260] = {0, 0, 0, 0, 0, size - 6, unit, function,
                          address >> 8, address & 255, 0, count, 2 * count};
    for (int k = 0; function == 16 && k < count; k++) {
        frame[13 + 2 * k] = values[k] >> 8;
        frame[14 + 2 * k] = values[k] & 255;
    }
    if (send(server, frame, size, 0) != size || recv(server, frame, 6, MSG_WAITALL) != 6 ||
        recv(server, frame + 6, frame[5], MSG_WAITALL) != frame[5])
        fail("no answer", unit, address);
    if (frame[7] != function) fail("refused", unit, address);
    for (int k = 0; function == 3 && k < count; k++)
        values[k] = frame[9 + 2 * k] << 8 | frame[10 + 2 * k];
}

static uint16_t get(int unit, int address) {
    uint16_t value;
    request(3, unit, address, 1, &value);
    return value;
}

static uint32_t get_long(int unit, int address) {
    uint16_t halves[2];
    request(3, unit, address, 2, halves);
    return (uint32_t)halves[0] << 16 | halves[1];
}

static void put(int unit, int address, int value) {
    request(16, unit, address, 1, (uint16_t[]){value});
}

/* Ten to the power of the scale factor at this address. */
static double scale(int unit, int address) {
    double factor = 1;
    for (int k = (int16_t)get(unit, address); k != 0; k += k > 0 ? -1 : 1)
        factor *= k > 0 ? 10 : 0.1;
    return factor;
}

/* The address of a model, found along the chain that follows the marker "SunS". */
static int find(int unit, int model) {
    int address = 40002;
    for (int id; (id = get(unit, address)) != model; address += 2 + get(unit, address + 1))
        if (id == 0xFFFF) fail("a model is missing", unit, address);
    return address;
}

static double clamp(double x, double low, double high) {
    return x < low ? low : x > high ? high : x;
}

int main(int argc, char **argv) {
    struct sockaddr_in to = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    to.sin_port = htons(argc > 1 ? atoi(argv[1]) : 5020);
    server = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(server, (struct sockaddr *)&to, sizeof to) != 0) return perror("connect"), 1;

    struct { int volts, controls; double pu_per_count, limit_sf, var_sf; } plant[FEEDER];
    int plants = get(FEEDER, PLANTS);
    for (int unit = 1; unit <= plants; unit++) {
        int meter = find(unit, 701), ratings = find(unit, 702), controls = find(unit, 704);
        double nominal_v = get(unit, ratings + V_NOM) * scale(unit, ratings + V_SF_702);
        plant[unit].volts = meter + LLV;
        plant[unit].pu_per_count = scale(unit, meter + V_SF_701) / nominal_v;
        plant[unit].controls = controls;
        plant[unit].limit_sf = scale(unit, controls + LIMIT_SF);
        plant[unit].var_sf = scale(unit, controls + VAR_PCT_SF);
        /* Modes are written once, since a real inverter may keep them in flash. */
        request(16, unit, controls + VAR_ENA, 2, (uint16_t[]){1, OF_VA_MAX});
        put(unit, controls + LIMIT_ENA, 1);
    }
    printf("Found %d inverters.\n", plants);

    union { uint32_t bits; float value; } step_s = {get_long(FEEDER, STEP_S)};
    double dt_s = clamp(step_s.value, 0, 2); /* a long step must not overshoot */
    double effort = 0; /* -1 injects fully, 1 absorbs fully, and 3 also curtails all power */
    for (uint32_t step, answered = UINT32_MAX;; answered = step) {
        while ((step = get_long(FEEDER, STEP)) == answered)
            nanosleep(&(struct timespec){.tv_nsec = 500000}, NULL);

        double highest = 0, lowest = 2;
        for (int unit = 1; unit <= plants; unit++) {
            uint16_t counts = get(unit, plant[unit].volts);
            if (counts == 0 || counts == 0xFFFF) continue; /* cut off, or not measured */
            double v_pu = counts * plant[unit].pu_per_count;
            if (v_pu > highest) highest = v_pu;
            if (v_pu < lowest) lowest = v_pu;
        }
        /* Between the two limits, the effort runs down to 0 and stays there. */
        double to_lower = effort + (highest > HIGH_PU ? GAIN : RELEASE) * (highest - HIGH_PU) * dt_s;
        double to_raise = effort + (lowest < LOW_PU ? GAIN : RELEASE) * (lowest - LOW_PU) * dt_s;
        effort = clamp(to_lower > 0 ? to_lower : to_raise < 0 ? to_raise : 0, -1, 3);

        double q_pct = -100 * Q_SHARE * clamp(effort, -1, 1);
        double p_pct = 100 - 50 * clamp(effort - 1, 0, 2);
        for (int unit = 1; unit <= plants; unit++) {
            put(unit, plant[unit].controls + VAR_PCT, q_pct / plant[unit].var_sf);
            put(unit, plant[unit].controls + LIMIT_ENA + 1, p_pct / plant[unit].limit_sf + 0.5);
        }
        request(16, FEEDER, ACK, 2, (uint16_t[]){step >> 16, step & 0xFFFF});
    }
}
