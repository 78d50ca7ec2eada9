// An interrupt-driven guest with one vsock connection, which it fills or drains as fast as credit
// allows, until it is stopped: vsock-load send|receive CID PORT RINGS...
// RINGS are the addresses of the table, the available ring and the used ring of the receive queue,
// and then of the transmit queue. Descriptor 3 is the memory; each queue's bell and interrupt
// follow.
#include <linux/virtio_ring.h>
#include <linux/virtio_vsock.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MEMORY_FD = 3, HOST_CID = 2, QUEUE_SIZE = 256, PAGE_BYTES = 4096 };
// These are Linux's.
enum { PACKET_BYTES = 65536, WINDOW = 1 << 18, RECEIVE_BYTES = 4096, RECEIVE_BUFFERS = 128 };
enum { TRANSMIT_BUFFERS = 16, HEADER_ROOM = 64 };

struct queue {
  struct vring_desc *table;
  struct vring_avail *available;
  struct vring_used *used;
  uint16_t offered, announced, collected;
  int bell, interrupt;
};

static uint8_t *memory;
static struct queue receive, transmit;
static struct virtio_vsock_hdr ours = {
    .dst_cid = HOST_CID, .type = VIRTIO_VSOCK_TYPE_STREAM, .buf_alloc = WINDOW};
static uint32_t sent, received, host_buffer, host_forwarded;
static uint16_t spare[TRANSMIT_BUFFERS], spares;

static void check(int holds, const char *otherwise) {
  if (holds) return;
  fprintf(stderr, "%s\n", otherwise);
  exit(1);
}

static struct queue open_queue(char **rings, int bell) {
  return (struct queue){.table = (void *)(memory + atol(rings[0])),
                        .available = (void *)(memory + atol(rings[1])),
                        .used = (void *)(memory + atol(rings[2])),
                        .bell = bell,
                        .interrupt = bell + 1};
}

// Makes chains of a header and a payload from `at` on, and gives where they end.
static uint64_t lay_out(struct queue *queue, int count, uint32_t bytes, int flags, uint64_t at) {
  uint64_t payload = at + (count * HEADER_ROOM / PAGE_BYTES + 1) * PAGE_BYTES;
  for (int i = 0; i < count; i++, at += HEADER_ROOM, payload += bytes) {
    queue->table[2 * i] =
        (struct vring_desc){at, sizeof ours, flags | VRING_DESC_F_NEXT, 2 * i + 1};
    queue->table[2 * i + 1] = (struct vring_desc){payload, bytes, flags, 0};
    memset(memory + payload, 0xa5, bytes);
  }
  return payload;
}

static struct virtio_vsock_hdr *header(const struct queue *queue, uint16_t head) {
  return (void *)(memory + queue->table[head].addr);
}

static void offer(struct queue *queue, uint16_t head) {
  queue->available->ring[queue->offered++ % QUEUE_SIZE] = head;
}

static void announce(struct queue *queue) {
  __atomic_store_n(&queue->available->idx, queue->offered, __ATOMIC_SEQ_CST);
  uint16_t event = __atomic_load_n((uint16_t *)&queue->used->ring[QUEUE_SIZE], __ATOMIC_SEQ_CST);
  if (vring_need_event(event, queue->offered, queue->announced)) eventfd_write(queue->bell, 1);
  queue->announced = queue->offered;
}

static int has_used(const struct queue *queue) {
  return __atomic_load_n(&queue->used->idx, __ATOMIC_SEQ_CST) != queue->collected;
}

// The head of the next chain that has come back. With none, asks for an interrupt and gives -1.
static int collect(struct queue *queue) {
  if (!has_used(queue))
    __atomic_store_n(&queue->available->ring[QUEUE_SIZE], queue->collected, __ATOMIC_SEQ_CST);
  if (!has_used(queue)) return -1;
  uint32_t head = queue->used->ring[queue->collected++ % QUEUE_SIZE].id;
  check(head < QUEUE_SIZE, "an unknown chain came back");
  return head;
}

static int send_packet(uint16_t op, uint32_t length) {
  int head = spares > 0 ? spare[--spares] : collect(&transmit);
  if (head < 0) return 0;
  ours.op = op;
  ours.len = length;
  ours.fwd_cnt = received;
  *header(&transmit, head) = ours;
  sent += length;
  offer(&transmit, head);
  announce(&transmit);
  return 1;
}

static void take_packets(void) {
  for (int head; (head = collect(&receive)) >= 0; offer(&receive, head)) {
    const struct virtio_vsock_hdr *packet = header(&receive, head);
    check(packet->op != VIRTIO_VSOCK_OP_RST, "the device has reset the connection");
    check(packet->len <= RECEIVE_BYTES, "a packet is longer than its buffer");
    host_buffer = packet->buf_alloc;
    host_forwarded = packet->fwd_cnt;
    received += packet->len;
  }
  announce(&receive);
}

static void sleep_until_interrupt(void) {
  struct pollfd lines[] = {{receive.interrupt, POLLIN, 0}, {transmit.interrupt, POLLIN, 0}};
  poll(lines, 2, -1);
  eventfd_t count;
  for (int i = 0; i < 2; i++)
    if (lines[i].revents) eventfd_read(lines[i].fd, &count);
}

int main(int argc, char **argv) {
  if (argc != 10) return 2;
  int sends = !strcmp(argv[1], "send");
  ours.src_cid = atol(argv[2]);
  ours.dst_port = atol(argv[3]);
  off_t size = lseek(MEMORY_FD, 0, SEEK_END);
  memory = mmap(0, size, PROT_READ | PROT_WRITE, MAP_SHARED, MEMORY_FD, 0);
  check(memory != MAP_FAILED, "cannot map guest memory");
  receive = open_queue(argv + 4, MEMORY_FD + 1);
  transmit = open_queue(argv + 7, MEMORY_FD + 3);
  // The rings are in the lower half.
  uint64_t end = lay_out(&receive, RECEIVE_BUFFERS, RECEIVE_BYTES, VRING_DESC_F_WRITE, size / 2);
  lay_out(&transmit, TRANSMIT_BUFFERS, PACKET_BYTES, 0, end);
  for (int i = 0; i < RECEIVE_BUFFERS; i++) offer(&receive, 2 * i);
  for (; spares < TRANSMIT_BUFFERS; spares++) spare[spares] = 2 * spares;

  for (send_packet(VIRTIO_VSOCK_OP_REQUEST, 0);; sleep_until_interrupt()) {
    take_packets();
    while (sends && sent - host_forwarded + PACKET_BYTES <= host_buffer)
      if (!send_packet(VIRTIO_VSOCK_OP_RW, PACKET_BYTES)) break;
    if (received - ours.fwd_cnt >= WINDOW / 2) send_packet(VIRTIO_VSOCK_OP_CREDIT_UPDATE, 0);
  }
}
