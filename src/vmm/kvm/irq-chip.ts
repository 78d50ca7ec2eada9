import { isDeepStrictEqual } from 'node:util';
import { ioctl } from '../../sys/fd.js';
import { rawSyscall } from '../../sys/syscall.js';
import { Cleanup } from '../cleanup.js';
import type { InterruptController, InterruptRoute, MsiMessage } from '../interrupts/interrupt.js';
import {
  encodeList,
  IrqFd,
  IRQFD_DEASSIGN,
  IrqLevel,
  Kvm,
  Msi,
  MsiRoute,
  PinRoute,
  RouteType,
} from './abi.js';
import type { KvmVm } from './kvm-vm.js';

const tryIoctl = rawSyscall('ioctl');

/** The kernel's KVM_MAX_IRQ_ROUTES. */
const MAX_ROUTES = 4096;

interface MessageRoute {
  message: MsiMessage;
  users: number;
}

/** KVM's own interrupt controller. The first GSIs are the pins of `chip`; the rest carry messages. */
export class KvmIrqChip implements InterruptController {
  private readonly routes: MessageRoute[] = [];

  constructor(
    private readonly vm: KvmVm,
    private readonly pins: { readonly chip: number; readonly count: number },
  ) {
    ioctl(vm.fd, Kvm.CreateIrqChip);
    this.commit();
  }

  setLine(line: number, level: boolean): void {
    ioctl(this.vm.fd, Kvm.IrqLine, IrqLevel.encode({ gsi: line, level: Number(level) }));
  }

  sendMessage(message: MsiMessage): void {
    // It fails if the guest addressed it to no CPU, which is the guest's affair.
    tryIoctl(this.vm.fd, Kvm.SignalMsi, Msi.encode(message));
  }

  bind(fd: number, route: InterruptRoute): Disposable | undefined {
    const binding = new Cleanup();
    const gsi = 'line' in route ? route.line : this.acquire(route, binding);
    if (gsi === undefined) return undefined;
    binding.guard(() => ioctl(this.vm.fd, Kvm.IrqFd, IrqFd.encode({ fd, gsi })));
    binding.use(this.vm.undoWith(Kvm.IrqFd, IrqFd.encode({ fd, gsi, flags: IRQFD_DEASSIGN })));
    return binding;
  }

  /** An unused route stays in the table, so that masking and unmasking do not rewrite it. */
  private acquire(message: MsiMessage, binding: Cleanup): number | undefined {
    const { routes, pins } = this;
    let index = routes.findIndex((each) => isDeepStrictEqual(each.message, message));
    if (index < 0) {
      index = routes.findIndex((each) => each.users === 0);
      if (index < 0) index = routes.length;
      if (pins.count + index >= MAX_ROUTES) return undefined;
      routes[index] = { message, users: 0 };
      this.commit();
    }
    const route = routes[index]!;
    route.users++;
    binding.defer(() => route.users--);
    return pins.count + index;
  }

  private commit(): void {
    const { chip, count } = this.pins;
    const pins = Array.from({ length: count }, (_, pin) =>
      PinRoute.encode({ gsi: pin, type: RouteType.Pin, chip, pin }),
    );
    const messages = this.routes.map(({ message }, i) =>
      MsiRoute.encode({ gsi: count + i, type: RouteType.Msi, ...message }),
    );
    ioctl(this.vm.fd, Kvm.SetGsiRouting, encodeList([...pins, ...messages]));
  }
}
